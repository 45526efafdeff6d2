import type { CsvOptions } from './options.js';
import { DELIMITERS } from './rows.js';
import { COMMENT, mergedCountOf, missplitShareOf, topRoleOf } from './score.js';
import type { Table } from './table.js';

/** The signs that a table is not read as it was meant. Most have none, and need no advice. */
export type Doubts = Record<
  'mayBeRefused' | 'isIrregular' | 'looksLikeValues' | 'isCommented' | 'keepsQuotes' | 'mayBeSplit',
  boolean
> & {
  /** A name in the header with spaces around it. */
  spaced: string | undefined;
};

export function doubtsOf(table: Table): Doubts {
  const { header, rows, body, records, shape, fault, headerFault, ties, options } = table;
  const isAsGiven = (...names: (keyof CsvOptions)[]): boolean =>
    names.every((name) => options[name] === undefined);
  const top = rows[0]?.text ?? '';
  const misfitCount = body.length - records.length;
  const isIrregular = misfitCount > 0 && 2 * (misfitCount + mergedCountOf(table)) > body.length;
  // Every line fits one column, so a title above a table with another delimiter would pass for a header.
  const mayBeTitle =
    shape.width === 1 &&
    body.length > 1 &&
    (misfitCount > 0 || (isAsGiven('delimiter') && DELIMITERS.some((sign) => splitsMost(table, sign))));
  return {
    mayBeRefused: !!(fault ?? headerFault) || ties.length > 0 || isIrregular || mayBeTitle,
    isIrregular,
    looksLikeValues: !!header && isAsGiven('header', 'columns') && topRoleOf(table) === 'values',
    isCommented: isAsGiven('comment', 'header', 'columns') && COMMENT.test(top),
    keepsQuotes:
      isAsGiven('quote') && rows.some(({ text }) => /'|[ \t]"/.test(text)) && missplitShareOf(table) > 0.3,
    mayBeSplit: shape.width === 1 && isAsGiven('delimiter') && /[ :#^~\p{Cc}]/u.test(top),
    spaced: isAsGiven('columns', 'delimiter', 'trim')
      ? header?.fields?.find((name) => name !== name.trim())
      : undefined,
  };
}

/** Whether most rows from the first with this sign on have it too, outside quotes. */
function splitsMost({ body }: Table, sign: string): boolean {
  const has = body.map(({ text }) => text.includes(sign) && !/^"([^"]|"")*"$/.test(text.slice(0, 4096)));
  const count = has.filter(Boolean).length;
  return count > 1 && 2 * count > has.length - has.indexOf(true);
}
