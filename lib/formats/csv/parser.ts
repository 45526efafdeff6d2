import type { Suggestion } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { type EncodedTask, lineOf } from '../../protocol/tasks.js';
import { describeSuggestion } from '../fault.js';
import { type FormerLayout, type Parse, textOf } from '../format.js';
import { looksMerged } from './kinds.js';
import type { CsvLayout } from './options.js';
import { fieldSplitter } from './rows.js';

export type RowShape = Pick<CsvLayout, 'width' | 'padding' | 'columns' | 'unevenRows'>;

/** Whether these fields make a record. */
export function fits(fields: readonly string[] | undefined, shape: RowShape): fields is string[] {
  if (!fields) return false;
  const { width, padding, columns, unevenRows } = shape;
  if (unevenRows ? !columns : fields.length === width) return true;
  if (!unevenRows && (fields.length < width || fields.length > width + padding)) return false;
  return fields.every((field, place) => place < width || field === '');
}

/** The padding follows the first rows, so it can change while a file grows. Without `unevenRows`, arrays lose it. */
export function formerLayouts(now: CsvLayout): FormerLayout[] {
  const { unevenRows, ...even } = now;
  const paddings = new Set([0, unevenRows ? 1 : 0, Math.max(0, now.padding - 1), now.padding]);
  return [...paddings].flatMap((padding) => {
    const hasGrown = padding !== now.padding;
    const all = unevenRows && (now.columns || padding === 0) ? [even] : [];
    if (hasGrown) all.push(now);
    return all.map((then) => ({ layout: { ...then, padding }, hadOtherOptions: then !== now, hasGrown }));
  });
}

export function csvParser(layout: CsvLayout, warn: Warn): Parse {
  const { delimiter, width, columns, unevenRows, quote = '"' } = layout;
  const [split, splitUnquoted] = [fieldSplitter(layout), fieldSplitter({ ...layout, quote: false })];
  let watchesQuotes = layout.quote === undefined;
  const fieldsOf = (task: EncodedTask): string[] => {
    const text = textOf(task);
    const hasQuote = quote !== false && text.includes(quote);
    const fields = hasQuote ? split(text) : splitUnquoted(text);
    if (fields?.length !== width && !fits(fields, layout)) throw malformed(text, fields, layout);
    if (hasQuote && watchesQuotes && looksMerged(text, delimiter, width)) {
      watchesQuotes = false;
      const message =
        `${task.block.file}:${lineOf(task)} has a quote that joins several lines into one record, although each of them is a whole row. ` +
        `If quotes are text in this file, set "quote: false". If the record is right, set "quote" to '"' to silence this.`;
      warn({ cause: 'merged rows', message });
    }
    return fields.length <= width || unevenRows ? fields : fields.slice(0, width);
  };
  if (!columns) return fieldsOf;

  const [names, places] = [columns.map(([name]) => name), columns.map(([, place]) => place)];
  // Copying a blank record is quicker than adding each field, and keeps a column named __proto__ an ordinary field.
  const blank = Object.fromEntries(names.map((name) => [name, '']));
  let watchesHeader = names.length > 1;
  return (task) => {
    const fields = fieldsOf(task);
    const mayRepeat = watchesHeader && fields[places[0]!] === names[0];
    if (mayRepeat && names.every((name, i) => fields[places[i]!] === name)) {
      watchesHeader = false;
      const message = `${task.block.file}:${lineOf(task)} repeats the names of the columns, and is read as a record. If files were joined, pass them as a list, a folder or a pattern.`;
      warn({ cause: 'repeated header', message });
    }
    const record = { ...blank };
    for (let i = 0; i < names.length; i++) record[names[i]!] = fields[places[i]!] ?? '';
    return record;
  };
}

/** One row cannot tell how its file is meant, so each option comes with the case in which it is right. */
function malformed(text: string, fields: string[] | undefined, layout: CsvLayout): SyntaxError {
  const { delimiter, width, padding } = layout;
  const count = fields?.length ?? 0;
  const isUneven = fits(fields, { ...layout, unevenRows: true });
  const reason = !fields
    ? 'text follows the closing quote of a field. Inside quotes, write a quote twice'
    : count > width && count <= width + padding
      ? 'it has a value in a column that the header gives no name'
      : `it has ${count} field${count === 1 ? '' : 's'}, not ${width}${count > width ? `. Put quotes around a field that holds ${JSON.stringify(delimiter)}` : ''}`;
  const comment = /^(#|\/\/)/.exec(text)?.[0] ?? '';
  const cases: [isPossible: unknown, when: string, option: Suggestion][] = [
    [comment, 'such lines are comments', { comment }],
    [text.includes('\\"'), 'a backslash marks a quote as text', { escape: '\\' }],
    [fields?.some((cell) => /^[ \t]+"/.test(cell)), 'spaces may precede a quote', { trim: true }],
    [!fields, 'no field of the file is in quotes', { quote: false }],
    [count > width && fields!.some((cell) => cell[0] === "'"), 'fields are in single quotes', { quote: "'" }],
    [isUneven, 'rows may have more or fewer empty cells at their end', { unevenRows: true }],
  ];
  const advice = cases
    .filter(([isPossible, , option]) => isPossible && !(Object.keys(option)[0]! in layout))
    .map(([, when, option]) => `. If ${when}, set ${describeSuggestion(option)}`);
  return new SyntaxError(reason + advice.join(''));
}
