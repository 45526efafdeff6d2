import { type Callable, type Decoder, isThenable } from '../protocol/callable.js';
import type { Formats, Layout } from '../protocol/formats.js';
import type { Warning } from '../protocol/messages.js';
import { unseenColumnsIn } from '../protocol/column-report.js';
import { FileEncoder } from './file-encoder.js';
import type { Formatter } from './format.js';
import { parserCache } from './index.js';
import { isMirrored } from './mirrored.js';
import { OutputEncoder, TaskOutput } from './output-encoder.js';
import { writingOf } from './partitioned.js';
import { RecordHasher } from './task-hash.js';

/** Lets `action` take records for its tasks and, if there is an output, give bytes of that file for its results. */
export function withFormats<Action extends Callable>(action: Action, formats: Formats): Action {
  const warnings: Warning[] = [];
  const warn = (warning: Warning): void => {
    // A client of an older release, which takes no text, would show a report as a warning.
    if (formats.takesText || !unseenColumnsIn(warning)) warnings.push(warning);
  };
  const parserFor = parserCache(warn);
  const hasher = new RecordHasher();
  const reading = {
    ...action,
    decoderFor: (layout: Layout): Decoder => ({ subject: 'record', decode: parserFor(layout) }),
    hashTask: formats.hashesRecords ? hasher.addTo.bind(hasher) : undefined,
    takeWarning: () => (warnings.length > 0 ? warnings.shift() : action.takeWarning?.()),
  };
  const { output } = formats;
  if (!output) return reading;
  if (isMirrored(output)) {
    const encoder = new FileEncoder(output);
    return { ...reading, outputPathOf: encoder.outputPathOf, encoderFor: () => encoder };
  }

  let latest: { columns: string; encoder: OutputEncoder } | undefined;
  const encoderFor = (columns: string): OutputEncoder => {
    if (latest?.columns === columns) return latest.encoder;
    const names = columns ? (JSON.parse(columns) as string[]) : undefined;
    const encoder = new OutputEncoder(writingOf(output).formatter(output, names, warn), formats);
    return (latest = { columns, encoder }).encoder;
  };
  const finish = (result: unknown): unknown => unroll(result, latest!.encoder.formatter);
  const call: Callable['call'] = (task, context) => {
    const result = action.call(task, context);
    return isThenable(result) ? Promise.resolve(result).then(finish) : finish(result);
  };
  return { ...reading, call, encoderFor };
}

/** Runs a generator to its end, as a part of its task. Any other result stays as it is. */
function unroll(result: unknown, formatter: Formatter): unknown {
  if (typeof (result as Partial<Iterator<unknown>> | undefined)?.next !== 'function') return result;
  const output = new TaskOutput(formatter);
  if (Symbol.asyncIterator in (result as object))
    return unrollAsync(result as AsyncIterable<unknown>, output);
  if (!(Symbol.iterator in (result as object))) return result;
  for (const value of result as Iterable<unknown>) if (!output.add(value)) break;
  return output;
}

async function unrollAsync(values: AsyncIterable<unknown>, output: TaskOutput): Promise<TaskOutput> {
  for await (const value of values) if (!output.add(value)) break;
  return output;
}
