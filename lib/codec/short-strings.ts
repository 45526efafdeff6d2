// Decodes short strings in Latin-1. `Buffer.toString` calls into C++, which costs more than the rest of a small task.

/** An array for each length up to 24, which is filled with the character codes of one string at a time. */
const codeLists = Array.from({ length: 25 }, (_, length) => new Array<number>(length).fill(0));

export function decodeShortString(bytes: Buffer, start: number, length: number): string {
  const codes = codeLists[length];
  if (!codes) return bytes.toString('latin1', start, start + length);
  for (let i = 0; i < length; i++) codes[i] = bytes[start + i] ?? 0;
  return String.fromCharCode(...codes);
}

/** A string of up to this length fits, with its length, into the two 32-bit numbers by which the cache knows it. */
export const MAX_WORD = 7;
const cachedWords = new Array<string>(512).fill('');
/** Those two numbers for each of `cachedWords`. */
const cachedCodes = new Int32Array(2 * cachedWords.length);

/**
 * The same for a string that is likely to come again, as an object's key is. Giving the same string object each
 * time saves V8 from allocating it, and from looking it up before it can serve as a key.
 */
export function decodeWord(bytes: Buffer, start: number, length: number): string {
  let low = length;
  let high = 0;
  for (let i = 0; i < length; i++) {
    high = ((high << 8) | (high >>> 24)) ^ (low >>> 24);
    low = (low << 8) | bytes[start + i]!;
  }
  const slot = Math.imul(low ^ Math.imul(high, 31), 0x9e3779b1) >>> 23;
  const cached = cachedWords[slot]!;
  let isSame =
    cachedCodes[2 * slot] === low && cachedCodes[2 * slot + 1] === high && cached.length === length;
  // Of a longer string the two numbers are only a hash, so its characters have to be compared too.
  if (length > MAX_WORD)
    for (let i = 0; isSame && i < length; i++) isSame = cached.charCodeAt(i) === bytes[start + i];
  if (isSame) return cached;
  cachedCodes[2 * slot] = low;
  cachedCodes[2 * slot + 1] = high;
  return (cachedWords[slot] = decodeShortString(bytes, start, length));
}
