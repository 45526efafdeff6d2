import type { Suggestion } from '../../protocol/formats.js';
import type { Warn } from '../../protocol/messages.js';
import { describeSuggestion, InputFault } from '../fault.js';
import type { Doubts } from './doubts.js';
import { looksAligned } from './kinds.js';
import { DELIMITERS } from './rows.js';
import { fitOf, missplitShareOf, scoreOf, topRoleOf } from './score.js';
import { type DialectGuess, type Offer, searchDialects } from './search.js';
import { readTable, type Sample, type Table, widthOf } from './table.js';

/** A guess whose score is this near to the best is named too. */
const CLOSE = 0.06;
/** One that is this much better than the options as given is worth a warning. */
const BETTER = 0.12;
/** Below this score, a guess fits only by chance. */
const PLAUSIBLE = 0.55;

/** Gives the refusal of a table that its options do not read well, with the best other guesses as the remedy. */
export function refusalOf(sample: Sample, table: Table, { isIrregular }: Doubts): InputFault | undefined {
  const { header, rows, body, records, shape, fault, headerFault, ties, dialect } = table;
  const misfitCount = body.length - records.length;
  const guesses = searchDialects(sample, table).filter(({ score }) => score >= PLAUSIBLE);
  const [best] = guesses;
  const refuse = (reason: string, offers = offersOf(guesses), line = rows[0]?.line): InputFault =>
    new InputFault(reason + adviceOf(offers), line, { suggestion: suggestionOf(offers) });

  const signs = [dialect.delimiter, ...ties].map((delimiter) => ({ added: { delimiter } }));
  const names = signs.map(({ added }) => JSON.stringify(added.delimiter)).join(' or ');
  if (ties.length > 0 && !isIrregular && !headerFault)
    return refuse(`its delimiter is unclear, since it reads as well with ${names}.`, signs);
  if (headerFault) return refuse(`${headerFault}.${best ? '' : ` ${headerRemedyOf(table)}`}`);
  // Without a remedy, the reader gives the records above a fault and the rows that fit, and fails where it has to.
  if (fault) return best || !rows[0] ? refuse(fault.message, undefined, fault.line) : undefined;
  if (!best) return ties.length > 0 ? refuse('its delimiter is unclear, and its rows fit none.') : undefined;

  const isBelow = (other: Table): boolean => (other.rows[0]?.line ?? 0) > (rows[0]?.line ?? 0);
  if (isIrregular) {
    const reason = `${misfitCount} of its first ${body.length} rows do not fit the ${shape.width} fields of ${header ? 'its header' : 'a record'}.`;
    return refuse(isBelow(best.table) && !best.added.columns ? titleReason(best.table) : reason);
  }
  const tables = guesses.filter(
    ({ table: each }) => each.shape.width > 1 && isBelow(each) && DELIMITERS.includes(each.dialect.delimiter),
  );
  const wider = tables[0]?.table;
  if (!wider || wider.rows.length < 2 || missplitShareOf(wider) > 0.5) return undefined;
  const lineCount = sample.lines.filter(({ number }) => number >= wider.rows[0]!.line).length;
  if (tables[0]!.score < scoreOf(table, {}) || 2 * wider.rows.length <= lineCount) return undefined;
  const mayBeOneColumn = misfitCount === 0 && topRoleOf(wider) !== 'names';
  return refuse(titleReason(wider), [...offersOf(tables), ...(mayBeOneColumn ? signs : [])]);
}

/** Warns of a table that is read without a fault, but probably not as it was meant. */
export function warnOf(sample: Sample, table: Table, doubts: Doubts, warn: Warn): void {
  const { rows, options, dialect } = table;
  const { looksLikeValues, isCommented, keepsQuotes, mayBeSplit, spaced } = doubts;
  const say = (cause: string, text: string, silencer: Suggestion): void => {
    const message = `${sample.file}:${rows[0]?.line} ${text} If it is right as it is, set ${describeSuggestion(silencer)} to silence this.`;
    warn({ cause, message });
  };
  const isDoubtful = looksLikeValues || isCommented || keepsQuotes || mayBeSplit;
  const bar = scoreOf(table, {}) + BETTER;
  const guesses = isDoubtful
    ? searchDialects(sample, table).filter(({ added }) => added.quote !== false)
    : [];
  const better = guesses.filter(
    ({ added, score, table: other }) =>
      score > bar && !added.unevenRows && fitOf(other) >= fitOf(table) && (!added.skipLines || isCommented),
  );
  const [added, { delimiter }] = [better[0]?.added, dialect];
  if (added) {
    const [cause, advice] = [`dialect ${Object.keys(added).join()}`, adviceOf(offersOf(better))];
    if (added.delimiter)
      return say(cause, `is read as one column, but looks like a table.${advice}`, { delimiter });
    if ((added.quote ?? added.trim) !== undefined && keepsQuotes)
      return say(cause, `begins a table whose cells keep their quotes.${advice}`, { quote: '"' });
    const text = `is taken as the header, but looks like ${isCommented ? 'a comment' : 'a record'}.${advice}`;
    say(cause, text, { header: options.header ?? true });
  } else if (mayBeSplit && looksAligned(rows.map(({ text }) => text))) {
    const text = `is read as one column, but looks like a table that is lined up with spaces. Read it with lines(), and split each line.`;
    say('aligned columns', text, { delimiter });
  } else if (spaced) {
    const trimmed = readTable(sample, { ...options, trim: true });
    const helps = fitOf(trimmed) >= fitOf(table) && !trimmed.header?.fields?.includes(spaced);
    const text = `has the column ${JSON.stringify(spaced)}. Spaces around names and cells are kept, so a field without them is undefined.`;
    say('spaces in a header', `${text}${helps ? ' To drop them, set "trim" to true.' : ''}`, { trim: false });
  }
}

/** Options with which the sample gives records as before, and the lines of `text`, from further down, give records too. */
export function suggestFor(sample: Sample, table: Table, text: string): Suggestion | undefined {
  const last = table.rows.at(-1)?.lastLine ?? 0;
  const below = text.split(/\r\n|\r|\n/, 24).map((text, place) => ({ text, number: last + 1 + place }));
  const lines = [
    ...sample.lines.filter(({ number }) => number <= last),
    ...below.filter(({ text }) => text.trim()),
  ];
  const longer = { ...sample, lines, isWhole: true };
  const failing = readTable(longer, { ...table.options, delimiter: table.dialect.delimiter });
  const keepsAll = ({ records }: Table): boolean => {
    const kept = new Set(records.map((fields) => JSON.stringify(fields)));
    return table.records.every((fields) => kept.has(JSON.stringify(fields)));
  };
  const guesses = searchDialects(longer, failing).filter(
    ({ added, table: other }) =>
      (added.columns
        ? other.skipLines === table.skipLines
        : (added.header ?? added.skipLines) === undefined) &&
      fitOf(other) === 1 &&
      (added.trim || keepsAll(other)),
  );
  return suggestionOf(offersOf(guesses));
}

/** The best guess, and the next one that is about as good and gives other records. */
function offersOf([best, ...others]: DialectGuess[]): Offer[] {
  if (!best) return [];
  const dataOf = ({ table: { header, options, records } }: DialectGuess): string =>
    JSON.stringify([options.columns ?? header?.fields, records]).replace(/ |\\t/g, '');
  const isSafer = ({ added, risk }: Offer): boolean => !!best.risk && !risk && !added.columns;
  const close = others.filter((each) => each.score > best.score - CLOSE || isSafer(each));
  const rival = close.find((each) => dataOf(each) !== dataOf(best));
  return rival ? [best, rival] : [best];
}

/** Programs follow a suggestion blindly, so there is one only if nothing is left to check. */
function suggestionOf([best, rival]: Offer[]): Suggestion | undefined {
  return rival || best?.risk ? undefined : best?.added;
}

function adviceOf(offers: Offer[]): string {
  const ways = offers.map(
    ({ added, risk }) => describeSuggestion(added) + (risk ? `, but then ${risk}` : ''),
  );
  const check = suggestionOf(offers) ? '' : ' Check what is meant.';
  return ways[0]
    ? ` Its start fits if you set ${ways.join('. It also fits if instead you set ')}.${check}`
    : '';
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
