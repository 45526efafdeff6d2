import { isAscii, isUtf8 } from 'node:buffer';
import { describeSuggestion, InputFault } from '../formats/fault.js';
import type { Suggestion } from '../protocol/formats.js';

const MAX_SAMPLE_BYTES = 1024 * 1024;

/** Adds to an encoding what else the start of the file needs, or gives nothing if no options read it. */
export type Complete = (encoding: string) => Suggestion | undefined | Promise<Suggestion | undefined>;

/** `near` has the bad bytes. `hasUtf8` says that text before it was UTF-8 beyond ASCII. */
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
  const isMixed = hasUtf8 || bad.length < lines.length;
  const suggestion = await (isMixed
    ? complete('utf-8')
    : isWestern(bad)
      ? complete('windows-1252')
      : undefined);
  const alone = `If it is UTF-8 with some damage, set "encoding" to 'utf-8', and each bad record fails alone.`;
  const remedy = !suggestion
    ? `Set "encoding" to what the file was saved in, such as 'windows-1251', 'shift_jis' or 'gbk'. ${alone}`
    : isMixed
      ? `Other lines are UTF-8, so set ${describeSuggestion(suggestion)}, and each bad record fails alone.`
      : `They fit what Excel and Windows often save, so set ${describeSuggestion(suggestion)}. ${alone}`;
  return new InputFault(`it has bytes that are not UTF-8. ${remedy}`, line, { suggestion });
}

/** In Windows-1252, letters beyond ASCII mostly stand alone. Other scripts make whole words of them. */
function isWestern(lines: Buffer[]): boolean {
  const text = Buffer.concat(lines.flatMap((bytes) => [bytes, Buffer.of(10)])).toString('latin1');
  if (/[\0\x81\x8d\x8f\x90\x9d]/.test(text)) return false;
  const runs = text.match(/[\x80-\xff]+/g) ?? [];
  const count = (some: string[]): number => some.reduce((sum, { length }) => sum + length, 0);
  return 4 * count(runs.filter(({ length }) => length > 2)) < count(runs);
}
