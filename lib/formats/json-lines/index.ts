import type { Layout } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { endOf, lineOf, startOf } from '../../protocol/tasks.js';
import type { Format, Parse } from '../format.js';
import { jsonLineWriter } from '../json-bytes.js';
import { jsonWriter } from '../json-text.js';
import { jsonSniffer } from './head.js';
import { findRoundedInteger } from './numbers.js';
import { LineDecoder } from './pieces.js';

const kind = 'jsonLines';

/** Each line that is not blank is a JSON value. */
export const jsonLinesFormat: Format = {
  kind,
  sniffer: (file, { skipLines = 0 }, origin) =>
    jsonSniffer(file, origin, { layout: { kind }, scanRules: { skipsBlank: true, skipLines } }),
  parser,
  outputOf: () => ({ kind }),
  formatter: (_output, _columns, warn) => ({ format: jsonWriter(warn), write: jsonLineWriter() }),
};

function parser(_layout: Layout, warn: Warn): Parse {
  let hasWarned = false;
  const lines = new LineDecoder();
  return (task, range = task) => {
    const value: unknown = JSON.parse(lines.textOf(task, range));
    const integer = !hasWarned && findRoundedInteger(task.block.bytes, startOf(task), endOf(task));
    if (!integer) return value;
    hasWarned = true;
    warn({
      cause: 'rounded integer',
      message:
        `${task.block.file}:${lineOf(task)} has the integer ${integer.slice(0, 60)}, which JavaScript rounds to ${Number(integer)}. ` +
        'Store such numbers as strings, or read the file with lines() and parse them yourself.',
    });
    return value;
  };
}
