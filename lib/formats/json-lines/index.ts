import { orUndefined } from '../../codec/or-undefined.js';
import type { Layout } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { endOf, lineOf, startOf } from '../../protocol/tasks.js';
import { InputFault } from '../fault.js';
import type { Format, Head, Parse, SniffHead } from '../format.js';
import { toJsonText } from '../json-text.js';
import { findRoundedInteger } from './numbers.js';
import { LineDecoder } from './pieces.js';

const kind = 'jsonLines';

/** Each line that is not blank is a JSON value. */
export const jsonLinesFormat: Format = {
  kind,
  sniffer: (file, { skipLines = 0 }) =>
    jsonSniffer(file, { layout: { kind }, scanRules: { skipsBlank: true, skipLines } }),
  parser,
  outputOf: () => ({ kind }),
  formatter: () => ({ format: toJsonText }),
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

const REMEDY =
  "Put each record on a line of its own, as `jq -c '.[]'` does, or parse the file and pass the array as the tasks.";

/** Refuses one JSON document where JSON Lines were expected. Otherwise every line of it would fail, or the whole would be one task. */
function jsonSniffer(file: string, head: Head): SniffHead {
  return ([first, second], isAll, warn) => {
    if (!first) return isAll ? head : undefined;
    const text = first.text.trim();
    if (/^\{(.*[[{])?$/.test(text))
      throw new InputFault(`it is JSON that spans several lines, not JSON Lines. ${REMEDY}`, first.number);
    if (!text.startsWith('[')) return head;
    if (!second && !isAll) return undefined;

    const items = orUndefined(() => JSON.parse(text) as unknown[]);
    const isDocument = items
      ? !second &&
        items.length > 0 &&
        items.every((item) => typeof item === 'object' && item && !Array.isArray(item))
      : /[[{,]$/.test(text) || /^\s*[,\]]/.test(second?.text ?? '');
    if (isDocument) throw new InputFault(`it is one JSON array, not JSON Lines. ${REMEDY}`, first.number);
    if (items && !second) {
      const message = `${file} has a single line, which is a JSON array, so that array is its only record. If its items are meant: ${REMEDY}`;
      warn({ cause: 'JSON array', message });
    }
    return head;
  };
}
