import type { Suggestion } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { describeSuggestion, InputFault } from '../fault.js';
import type { Doubts } from './doubts.js';
import { looksAligned } from './kinds.js';
import { DELIMITERS } from './rows.js';
import { fitOf, missplitShareOf, scoreOf } from './score.js';
import { type DialectGuess, searchDialects } from './search.js';
import { readTable, type Sample, type Table, usedWidthOf, widthOf } from './table.js';

/** A guess whose score is this near to the best is named too. */
const CLOSE = 0.06;
/** One that is this much better than the options as given is worth a warning. */
const BETTER = 0.12;
/** Below this score, a guess fits only by chance. */
const PLAUSIBLE = 0.55;

/** Gives the refusal of a table that its options do not read well, with the best other guesses as the remedy. */
export function refusalOf(sample: Sample, table: Table, doubts: Doubts): InputFault | undefined {
  const { header, rows, body, records, shape, fault, headerFault, ties, options } = table;
  const misfitCount = body.length - records.length;
  const { isIrregular, mayBeRefused } = doubts;
  if (!mayBeRefused) return undefined;

  const guesses = searchDialects(sample, table).filter(({ score }) => score >= PLAUSIBLE);
  const [best] = guesses;
  const refuse = (reason: string, offered: Suggestion[], line = rows[0]?.line): InputFault => {
    const remedy = offered.length > 0 ? ` ${adviceOf(offered)}` : '';
    return new InputFault(reason + remedy, line, { suggestion: offered[0] });
  };

  if (ties.length > 0 && !isIrregular && !headerFault) {
    const signs = [table.dialect.delimiter, ...ties];
    const tried = signs.map((delimiter) => ({
      delimiter,
      score: scoreOf(readTable(sample, { ...options, delimiter }), {}),
    }));
    const offered = tried.sort((a, b) => b.score - a.score).map(({ delimiter }) => ({ delimiter }));
    const names = signs.map((sign) => JSON.stringify(sign)).join(' or ');
    return refuse(`its delimiter is unclear, since it reads as well with ${names}.`, offered);
  }
  if (headerFault)
    return refuse(`${headerFault}.${best ? '' : ` ${headerRemedyOf(table)}`}`, offersOf(guesses));
  // Without a remedy, the reader gives the records above a fault and the rows that fit, and fails where it has to.
  if (fault) return best || !rows[0] ? refuse(fault.message, offersOf(guesses), fault.line) : undefined;
  if (!best && ties.length > 0) return refuse('its delimiter is unclear, and its rows fit none.', []);
  if (!best) return undefined;

  const offered = offersOf(guesses);
  if (!isIrregular) {
    const tables = guesses.filter(
      ({ table: other }) =>
        other.shape.width > 1 &&
        other.rows[0]!.line > rows[0]!.line &&
        DELIMITERS.includes(other.dialect.delimiter),
    );
    const [wider] = tables;
    if (!wider || wider.table.rows.length < 2 || missplitShareOf(wider.table) > 0.5) return undefined;
    if (wider.score < scoreOf(table, {}) || 2 * wider.table.rows.length <= linesFrom(sample, wider))
      return undefined;
    const single = misfitCount === 0 ? [{ delimiter: table.dialect.delimiter }] : [];
    return refuse(titleReason(wider.table), [...offersOf(tables), ...single]);
  }
  const isTitle = (best.table.rows[0]?.line ?? 0) > (rows[0]?.line ?? 0) && !best.added.columns;
  const reason = `${misfitCount} of its first ${body.length} rows do not fit the ${header ? usedWidthOf(header) : shape.width} fields of ${header ? 'its header' : 'a record'}.`;
  return refuse(isTitle ? titleReason(best.table) : reason, offered);
}

/** Warns of a table that is read without a fault, but probably not as it was meant. */
export function warnOf(sample: Sample, table: Table, doubts: Doubts, warn: Warn): void {
  const { rows, options, dialect } = table;
  const where = `${sample.file}:${rows[0]?.line}`;
  const { looksLikeValues, isCommented, keepsQuotes, mayBeSplit, spaced } = doubts;
  if (looksLikeValues || isCommented || keepsQuotes || mayBeSplit) {
    const bar = scoreOf(table, {}) + BETTER;
    const better = searchDialects(sample, table).filter(
      ({ added, score, table: other }) =>
        score > bar && !added.unevenRows && fitOf(other) >= fitOf(table) && (!added.skipLines || isCommented),
    );
    if (better[0]) {
      const { added } = better[0];
      const [sign, silencer] = added.delimiter
        ? ['is read as one column, but looks like a table', { delimiter: dialect.delimiter }]
        : (added.quote ?? added.trim) !== undefined && keepsQuotes
          ? ['begins a table whose cells keep their quotes', { quote: '"' }]
          : [
              `is taken as the header, but looks like ${isCommented ? 'a comment' : 'a record'}`,
              { header: options.header ?? true },
            ];
      const message = `${where} ${sign}. ${adviceOf(offersOf(better))} If it is right as it is, set ${describeSuggestion(silencer)} to silence this.`;
      return warn({ cause: `dialect ${Object.keys(added).join()}`, message });
    }
  }
  if (mayBeSplit && looksAligned(rows.map(({ text }) => text))) {
    const message = `${where} is read as one column, but looks like a table that is lined up with spaces. Read it with lines(), and split each line. If it is right as it is, set "delimiter" to silence this.`;
    return warn({ cause: 'aligned columns', message });
  }
  if (spaced) {
    const trimmed = readTable(sample, { ...options, trim: true });
    const helps = fitOf(trimmed) >= fitOf(table) && !trimmed.header?.fields?.includes(spaced);
    const message =
      `${where} has the column ${JSON.stringify(spaced)}. Spaces around names and cells are kept, so a field without them is undefined. ` +
      `${helps ? 'To drop them, set "trim" to true. ' : ''}If it is right as it is, set "trim" to false to silence this.`;
    warn({ cause: 'spaces in a header', message });
  }
}

/** Options with which the sample gives records as before, and the lines of `text`, from further down, give records too. */
export function suggestFor(sample: Sample, table: Table, text: string): Suggestion | undefined {
  const last = table.rows.at(-1)?.lastLine ?? 0;
  const added = text.split(/\r\n|\r|\n/, 24).map((text, place) => ({ text, number: last + 1 + place }));
  const lines = [
    ...sample.lines.filter(({ number }) => number <= last),
    ...added.filter(({ text }) => text.trim()),
  ];
  const longer = { ...sample, lines, isWhole: true };
  const { options, dialect } = table;
  const failing = readTable(longer, { ...options, delimiter: dialect.delimiter });
  const before = JSON.stringify(table.records);
  return searchDialects(longer, failing).find(
    ({ added, table: other }) =>
      (added.columns
        ? other.skipLines === table.skipLines
        : (added.header ?? added.skipLines) === undefined) &&
      fitOf(other) === 1 &&
      (added.trim ||
        added.unevenRows ||
        JSON.stringify(other.records.slice(0, table.records.length)) === before),
  )?.added;
}

/** The best guess, and the next one that is about as good and gives other records. */
function offersOf([best, ...others]: DialectGuess[]): Suggestion[] {
  if (!best) return [];
  const keysOf = ({ added }: DialectGuess): string[] => Object.keys(added).filter((name) => name !== 'trim');
  const rival = others.find(
    (each) =>
      each.score > best.score - CLOSE &&
      !(
        keysOf(best).every((name) => name in each.added) &&
        each.table.records.length === best.table.records.length &&
        each.added.quote === best.added.quote
      ),
  );
  return rival ? [best.added, rival.added] : [best.added];
}

function adviceOf([best, ...others]: Suggestion[]): string {
  const rest = others.map((each) => ` It also fits if instead you set ${describeSuggestion(each)}.`);
  return `Its start fits if you set ${describeSuggestion(best!)}.${rest.join('')}${rest.length > 0 ? ' Check which is meant.' : ''}`;
}

function titleReason({ rows: [top] }: Table): string {
  return `this looks like a title, since the rows from line ${top!.line} on have ${widthOf(top)} fields.`;
}

function headerRemedyOf({ header, options }: Table): string {
  if (!header!.fields) return 'Write each quote inside quotes twice.';
  return options.columns
    ? 'Check "columns". With "header: false" it names all the columns of a file that has no header.'
    : 'Rename one. No other way to read the file fits its rows.';
}

function linesFrom({ lines }: Sample, { table }: DialectGuess): number {
  return lines.filter(({ number }) => number >= table.rows[0]!.line).length;
}
