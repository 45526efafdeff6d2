import { summarize } from '../codec/summary.js';
import { InputError } from '../errors.js';
import { createWarn } from '../executor/warnings.js';
import { parserCache } from '../formats/index.js';
import { eachTaskOf, type EncodedTask, lineOf, type TaskRange } from '../protocol/tasks.js';
import { Inputs } from './inputs.js';
import type { Description, PathOrStream } from './options.js';
import { FileReader } from './reader.js';

export async function* readPaths(locations: readonly PathOrStream[]): AsyncGenerator<string> {
  const inputs = new Inputs(locations);
  await inputs.open();
  for (const { name } of inputs.list) yield name;
  inputs.checkVersions();
}

/** Reads a file in this process. With no task to fail, a malformed record ends the loop. */
export async function* readValues(file: Description): AsyncGenerator<unknown> {
  const warn = createWarn();
  const [reader, parserFor] = [new FileReader(file, undefined, warn), parserCache(warn)];
  const parse = (task: EncodedTask, range: TaskRange): unknown => {
    if (task.block.fault) throw task.block.fault.error;
    return parserFor(task.block.layout!)(task, range);
  };
  for await (const ranges of reader) {
    for (const { block, count } of ranges) reader.pool.hold(block.bytes, count);
    for (const range of ranges) {
      for (const task of eachTaskOf([range])) {
        let value: unknown;
        try {
          value = parse(task, range);
        } catch (cause) {
          const [name, line] = [task.block.file!, lineOf(task)];
          const suggestion = task.block.fault ? undefined : await reader.suggestFor(task);
          const message = `Cannot read ${name}:${line}, which is a malformed record: ${summarize(cause)}`;
          throw Object.assign(new InputError(message, { cause }), suggestion && { suggestion });
        }
        yield value;
      }
      reader.pool.release(range.block.bytes, range.count);
    }
  }
}
