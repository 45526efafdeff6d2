import { isAscii, isUtf8 } from 'node:buffer';
import { orUndefined } from '../codec/or-undefined.js';
import { describeSuggestion, InputFault } from '../formats/fault.js';
import type { Suggestion } from '../protocol/formats.js';

const MAX_SAMPLE_BYTES = 1024 * 1024;
const RIVALS = { 'windows-1250': 'Central Europe', 'windows-1254': 'Turkish', 'windows-1257': 'the Baltic' };

/** Adds to an encoding what else the start of the file needs, or gives nothing if no options read it. */
export type Complete = (encoding: string) => Suggestion | undefined | Promise<Suggestion | undefined>;

/** `near` has the bad bytes, and ends with a line end unless the file ends without one. `hasUtf8` says that text before it was UTF-8 beyond ASCII. */
export async function notUtf8(
  line: number,
  near: Buffer,
  hasUtf8: boolean,
  complete: Complete,
): Promise<InputFault> {
  const lines = near
    .toString('latin1', 0, MAX_SAMPLE_BYTES)
    .split(/[\r\n]+/)
    .map((text) => Buffer.from(text, 'latin1'))
    .filter((bytes) => !isAscii(bytes));
  const bad = lines.filter((bytes) => !isUtf8(bytes));
  const isCutOff = decodesSoFar(near);
  const isTorn = isCutOff || (bad.length > 0 && bad.every(endsTorn));
  // Before a torn character, its own line may have whole ones.
  const isMixed =
    hasUtf8 ||
    bad.length < lines.length ||
    (isTorn &&
      bad.some((bytes) =>
        /[\x80-\xbf]/.test(bytes.toString('latin1').replace(/[\xc2-\xf4][\x80-\xbf]*$/, '')),
      ));
  if (isTorn) return torn(line, isCutOff, isMixed ? await complete('utf-8') : undefined);
  const suggestion = await (isMixed
    ? complete('utf-8')
    : isWestern(bad)
      ? complete('windows-1252')
      : undefined);
  const alone = `If it is UTF-8 with some damage, set "encoding" to 'utf-8', and each bad record fails alone.`;
  const rival = suggestion && !isMixed ? rivalOf(bad) : undefined;
  if (rival)
    return new InputFault(
      `it has bytes that are not UTF-8. For a Western European language, set ${describeSuggestion(suggestion!)}. ${rival} ${alone}`,
      line,
    );
  const remedy = !suggestion
    ? `Set "encoding" to what the file was saved in, such as 'windows-1251', 'shift_jis' or 'gbk'. ${alone}`
    : isMixed
      ? `Other lines are UTF-8, so set ${describeSuggestion(suggestion)}, and each bad record fails alone.`
      : `They fit what Excel and Windows often save, so set ${describeSuggestion(suggestion)}. ${alone}`;
  return new InputFault(`it has bytes that are not UTF-8. ${remedy}`, line, { suggestion });
}

/** Names another Latin encoding in which these lines have other letters, if there is one. */
function rivalOf(lines: Buffer[]): string | undefined {
  const bytes = Buffer.from([...new Set(Buffer.concat(lines))]);
  const lettersIn = (encoding: string): string[] => [
    ...new TextDecoder(encoding).decode(bytes, { stream: true }),
  ];
  const western = lettersIn('windows-1252');
  for (const [encoding, language] of Object.entries(RIVALS)) {
    const letters = lettersIn(encoding);
    const place = letters.findIndex((letter, at) => letter !== western[at] && /\p{L}/u.test(letter));
    if (place >= 0)
      return `It also fits '${encoding}', for ${language}, which has "${letters[place]}" in the place of "${western[place]}".`;
  }
  return undefined;
}

/** Without a `suggestion`, nothing else shows the encoding, and the bytes may as well be a last letter in another. */
function torn(line: number, isCutOff: boolean, suggestion: Suggestion | undefined): InputFault {
  const what = isCutOff
    ? 'it ends inside a UTF-8 character, as a file does that is still being written. Read it again once that line is whole, or set'
    : 'this line ends inside a UTF-8 character. Set';
  const remedy = `${describeSuggestion(suggestion ?? { encoding: 'utf-8' })}, and that record fails alone.`;
  const other = suggestion
    ? ''
    : ' If the line is whole, the file is in another encoding, so set "encoding" to that.';
  return new InputFault(`${what} ${remedy}${other}`, line, { suggestion });
}

/** Whether the bytes are UTF-8, apart from an unfinished character at their end. */
function decodesSoFar(bytes: Buffer): boolean {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  return orUndefined(() => decoder.decode(bytes, { stream: true })) !== undefined;
}

/** Western words do not end with these bytes, which begin common characters in UTF-8. */
function endsTorn(line: Buffer): boolean {
  return /([\xc2\xc3\xe2\xf0]|[\xe0-\xf4][\x80-\xbf]+)$/.test(line.toString('latin1')) && decodesSoFar(line);
}

/** In Windows-1252, letters beyond ASCII mostly stand alone. Other scripts make whole words of them. */
function isWestern(lines: Buffer[]): boolean {
  const text = Buffer.concat(lines.flatMap((bytes) => [bytes, Buffer.of(10)])).toString('latin1');
  // Some bytes are no sign at all. Others would be quotes within a word, and are letters under DOS or on an old Mac.
  if (/[\0\x81\x8d\x8f\x90\x9d]|[a-z]([\x82\x84]|[\x86-\x89\x93\x94][a-z])/i.test(text)) return false;
  const runs = text.match(/[\x80-\xff]+/g) ?? [];
  const count = (some: string[]): number => some.reduce((sum, { length }) => sum + length, 0);
  return 4 * count(runs.filter(({ length }) => length > 2)) < count(runs);
}
