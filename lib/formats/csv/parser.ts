import type { Suggestion } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { type EncodedTask, lineOf } from '../../protocol/tasks.js';
import { describeSuggestion } from '../fault.js';
import { type Parse, textOf } from '../format.js';
import { looksMerged } from './kinds.js';
import { conflictOf, type CsvLayout, type RowOptions } from './options.js';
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

export function csvParser(layout: CsvLayout, warn: Warn): Parse {
  const { delimiter, width, columns, unevenRows } = layout;
  const { quote = '"' } = layout;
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
    if (
      watchesHeader &&
      fields[places[0]!] === names[0] &&
      names.every((name, i) => fields[places[i]!] === name)
    ) {
      watchesHeader = false;
      const message = `${task.block.file}:${lineOf(task)} repeats the names of the columns, and is read as a record. If files were joined, pass them as a list, a folder or a pattern.`;
      warn({ cause: 'repeated header', message });
    }
    const record = { ...blank };
    for (let i = 0; i < names.length; i++) record[names[i]!] = fields[places[i]!] ?? '';
    return record;
  };
}

function malformed(text: string, fields: string[] | undefined, layout: CsvLayout): SyntaxError {
  const { delimiter, width, padding } = layout;
  const [reason, mend] = !fields
    ? ['text follows the closing quote of a field', 'Inside quotes, write a quote twice']
    : fields.length > width && fields.length <= width + padding
      ? ['it has a value in a column that the header gives no name', '']
      : [
          `it has ${fields.length} field${fields.length === 1 ? '' : 's'}, not ${width}`,
          fields.length > width ? `Put quotes around a field that holds ${JSON.stringify(delimiter)}` : '',
        ];
  const option = optionFor(text, layout);
  const condition =
    option?.quote === undefined ? '' : ', which is right only if no field of the file is in double quotes';
  const advice = option && `This row is read if you set ${describeSuggestion(option)}${condition}`;
  return new SyntaxError([reason, mend, advice].filter(Boolean).join('. '));
}

/** The first option that is not stated yet, and with which this row is read. */
function optionFor(text: string, layout: CsvLayout): Suggestion | undefined {
  const options: Pick<Suggestion, keyof RowOptions>[] = [
    { escape: '\\' },
    { trim: true },
    { quote: "'" },
    { quote: false },
    { unevenRows: true },
  ];
  const comment = /^(#|\/\/)/.exec(text)?.[0];
  if (comment && layout.comment === undefined) return { comment };
  return options.find((option) => {
    const changed = { ...layout, ...option };
    if (Object.keys(option)[0]! in layout || conflictOf(changed)) return false;
    if (option.quote !== undefined && /[\r\n]/.test(text)) return false;
    const fields = fieldSplitter(changed)(text);
    // A short row whose quotes are in order must not come to fit by being split inside them.
    const isSplitInside = option.quote !== undefined && fieldSplitter(layout)(text) && text.includes('"');
    return fits(fields, changed) && !isSplitInside;
  });
}
