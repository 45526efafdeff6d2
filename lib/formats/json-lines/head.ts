import { orUndefined } from '../../codec/or-undefined.js';
import { InputFault } from '../fault.js';
import { type Head, isFields, type Line, type Origin, type SniffHead } from '../format.js';

/** A file is taken for another kind if it has this many lines, and none of those that are looked at is JSON. */
const MIN_FOREIGN_LINES = 20;
const MAX_SAMPLE_LINES = 1000;
/** Enough to see a record behind two torn lines, and what follows it. */
const DOCUMENT_LINES = 4;
const NAME = /\.(jsonl|ndjson)(\.gz|\.zstd?)?$/i;
const MARKUP = /^<(\?xml|!doctype|!--|[a-z][\w:.-]*(\s|\/?>|$))/i;

const ITEMS =
  "put each on a line of its own, as `jq -c '.[]'` does, or parse the file and pass the array as the tasks.";
const OBJECTS =
  'it is JSON that spans several lines, not JSON Lines. Put each object on a line of its own, as `jq -c .` does. ' +
  "If the records are a list in one of its fields, use `jq -c '.FIELD[]'`.";

const parsed = (text: string): unknown => orUndefined(() => JSON.parse(text) as unknown);

/** Refuses a file of which every line would fail, or whose whole would be one task. A torn line is left to fail alone. */
export function jsonSniffer(file: string, origin: Origin, { layout, scanRules }: Head): SniffHead {
  let isBroken = false;
  return (lines, isAll, warn, isWhole) => {
    const [first, second] = lines;
    if (!first) return isAll ? { layout, scanRules } : undefined;
    const text = first.text.trim();
    const firstFields = (): string[] | undefined => {
      const record = parsed(text);
      return isFields(record) ? Object.keys(record) : undefined;
    };
    const head = { layout, scanRules, firstFields };
    if (origin === 'ours' || (text.startsWith('{"') && text.endsWith('}'))) return head;
    const value = isBroken ? undefined : parsed(text);
    if ((isBroken = value === undefined)) return isReadable(lines, isAll, isWhole) ? head : undefined;

    if (!Array.isArray(value) || second) return head;
    if (!isAll) return undefined;
    if (!NAME.test(file) && value.length > 0 && value.every(isFields)) {
      const remedy = `If its items are the records, ${ITEMS} If the array is one record, end the file's name in .jsonl.`;
      throw new InputFault(`it is one JSON array, not JSON Lines. ${remedy}`, first.number);
    }
    if (origin === 'alone' || !NAME.test(file)) {
      const message = `${file} has a single line, which is a JSON array, so that array is its only record. If its items are meant, ${ITEMS}`;
      warn({ cause: 'JSON array', message });
    }
    return head;
  };
}

/** For a first line that is no JSON. Gives false if it needs more lines, and throws if the file is no JSON Lines. */
function isReadable(lines: readonly Line[], isAll: boolean, isWhole: boolean): boolean {
  const [text, { number }] = [lines[0]!.text.trim(), lines[0]!];
  if (lines.length <= DOCUMENT_LINES && opensValue(text)) {
    // Within a document, a whole value is followed by a comma, a colon or a closing bracket.
    const isRecord = (line: Line, place: number): boolean =>
      parsed(line.text) !== undefined &&
      (place + 1 < lines.length ? !/^\s*[,:\]}]/.test(lines[place + 1]!.text) : isWhole);
    if (lines.slice(0, DOCUMENT_LINES - 1).some(isRecord) || (isAll && lines.length === 1)) return true;
    if (!isAll && lines.length < DOCUMENT_LINES) return false;
    const array = `it is one JSON array, not JSON Lines. If its items are the records, ${ITEMS}`;
    throw new InputFault(text.startsWith('[') ? array : OBJECTS, number);
  }
  const [isMarkup, last] = [MARKUP.test(text), parsed(lines.at(-1)!.text)];
  if (isMarkup ? isFields(last) : last !== undefined) return true;
  if (!isAll && lines.length < MAX_SAMPLE_LINES) return false;
  if (isMarkup)
    throw new InputFault('it is XML or HTML, not JSON Lines. Convert it, or use lines().', number);
  if (lines.length < MIN_FOREIGN_LINES) return true;
  const remedy = 'Read it with csv() or lines(), or set "skipLines" if the records begin further down.';
  throw new InputFault(`none of its first ${lines.length} lines is JSON. ${remedy}`, number);
}

/** Whether a line has only JSON's own signs and words, and leaves a bracket open. */
function opensValue(text: string): boolean {
  const signs = text.replace(/\\./g, '').replace(/"[^"]*"|true|false|null/g, '');
  return /^[[{][\s\d[\]{}:,.+eE-]*$/.test(signs) && signs.split(/[[{]/).length > signs.split(/[\]}]/).length;
}
