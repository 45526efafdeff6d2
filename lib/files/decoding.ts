import { InputFault } from '../formats/fault.js';
import { checkBegun, type Chunks, gunzip, packingOf, type Unpacking, unzstd } from './decompress.js';

/** A decoder does not say where it failed, so it gets small pieces, which narrow that down. */
const DECODED_BYTES = 16 * 1024;
const SIGNATURE_BYTES = 10;
/** A tar archive shows only this far in what it is. */
const TAR_SIGNATURE_BYTES = 265;

/** Both forms of its mark end with a zero, which no text has. */
const TAR = [/^ustar( {2})?\0/, 'a tar archive', 'Unpack it, and pass its folder or a pattern'] as const;
const SAVE_AS_CSV = 'Save its sheet as CSV';
const UNPACK = 'Only gzip and zstd are recognised, so unpack it, or pass a stream that does';
/** How other kinds of file begin, in hex. */
const FOREIGN: [signature: RegExp, what: string, remedy: string][] = [
  [/^504b0304/, 'a spreadsheet (.xlsx or .ods) or another zip archive', `${SAVE_AS_CSV}, or unpack it`],
  [/^d0cf11e0a1b11ae1/, 'a spreadsheet (.xls) or another Office document', SAVE_AS_CSV],
  [/^(1f8b|28b52ffd)/, 'compressed twice', 'Unpack it once'],
  [/^04224d18/, 'compressed with LZ4', UNPACK],
  [/^377abcaf271c/, 'a 7-Zip archive', UNPACK],
  [/^fd377a585a00/, 'compressed with xz', UNPACK],
  [/^425a683.314159265359/, 'compressed with bzip2', UNPACK],
  [
    /^5041523115/,
    'a Parquet file',
    'Read it with a library such as hyparquet, and pass its rows as the tasks',
  ],
  [/^(fffe0000|0000feff)/, 'in UTF-32', 'Save it as UTF-8'],
];
/** Node lacks the extensions of these encodings. For some of their letters it gives these signs, and no error. */
const INCOMPLETE: Record<string, [signs: RegExp, fullName: string]> = {
  'euc-kr': [/[\x80-\x9f]/, 'CP949'],
  big5: [/[\ue000-\uf8ff]/, 'BIG5-HKSCS'],
};
const BYTE_ORDER_MARKS = Object.entries({ efbbbf: 'utf-8', fffe: 'utf-16le', feff: 'utf-16be' });
const UNPACKERS = { gzip: gunzip, zstd: unzstd, none: undefined };

type Decoder = InstanceType<typeof TextDecoder>;

/** Gives a file's text as UTF-8 without a byte-order mark, however it was stored. Bytes that claim to be UTF-8 are not checked. */
export async function* decode(stored: Chunks, encoding: string | undefined, unpacking: Unpacking): Chunks {
  const [head, chunks] = await unpack(stored, unpacking);
  const { decoder, markLength } = encodingOf(head, encoding);
  if (decoder) return yield* transcode(chunks, decoder);
  let skipped = markLength;
  for await (const chunk of chunks) {
    yield chunk.subarray(skipped);
    skipped = 0;
  }
}

/** Undoes gzip or zstd, if the bytes are in either. It gives the first bytes, and all the chunks. */
export async function unpack(stored: Chunks, unpacking: Unpacking): Promise<[head: Buffer, chunks: Chunks]> {
  const [head, chunks] = await peek(stored);
  if (unpacking.name) checkBegun(unpacking.name, head);
  const unpacker = UNPACKERS[packingOf(head) ?? 'none'];
  const [first, unpacked] = unpacker ? await peek(unpacker(chunks, unpacking)) : [head, chunks];
  const { onBytes } = unpacking;
  async function* shown(): Chunks {
    for await (const chunk of unpacked) yield (onBytes!(chunk), chunk);
  }
  return [first, onBytes ? shown() : unpacked];
}

/** As `decode`, for all the bytes of a file that is not compressed. */
export function decodeWhole(bytes: Buffer, encoding: string | undefined): Iterator<Buffer, void> | Chunks {
  const { decoder, markLength } = encodingOf(bytes, encoding);
  return decoder ? transcode([bytes], decoder) : [bytes.subarray(markLength)].values();
}

/** Says how to read a text that begins with `head`, or throws if it is none. UTF-8 needs no decoder. */
function encodingOf(
  head: Buffer,
  encoding: string | undefined,
): { decoder: Decoder | undefined; markLength: number } {
  const signature = head.toString('hex', 0, SIGNATURE_BYTES);
  const isTar = TAR[0].test(head.toString('latin1', 257, TAR_SIGNATURE_BYTES));
  const [, what, remedy] = FOREIGN.find(([pattern]) => pattern.test(signature)) ?? (isTar ? TAR : []);
  if (what) throw new InputFault(`it is ${what}, not lines of UTF-8 text. ${remedy}.`);
  const [mark = '', label = encoding] = BYTE_ORDER_MARKS.find(([hex]) => signature.startsWith(hex)) ?? [];
  // UTF-16 without a mark would pass for valid UTF-8, with a zero between all letters.
  const byteOrder = /^((?!00)..00){2}/.test(signature) ? 'le' : /^(00(?!00)..){2}/.test(signature) && 'be';
  if (!label && byteOrder)
    throw new InputFault(
      `it looks like UTF-16 without a byte-order mark. Set "encoding" to 'utf-16${byteOrder}'.`,
      undefined,
      { suggestion: { encoding: `utf-16${byteOrder}` } },
    );

  const decoder = label ? new TextDecoder(label, { fatal: true }) : undefined;
  return { decoder: decoder?.encoding === 'utf-8' ? undefined : decoder, markLength: mark.length / 2 };
}

/** Gives the first bytes, and all the chunks again, with those bytes in the first. */
async function peek(chunks: Chunks): Promise<[head: Buffer, chunks: Chunks]> {
  let head: Buffer = Buffer.alloc(0);
  while (!showsItsKind(head)) {
    const step = await chunks.next();
    if (step.done) break;
    head = head.length === 0 ? step.value : Buffer.concat([head, step.value]);
  }
  async function* again(): Chunks {
    yield head;
    yield* chunks;
  }
  return [head, again()];
}

/** A program that writes one short line and waits for the answer must not be kept waiting. */
function showsItsKind(head: Buffer): boolean {
  if (head.length >= TAR_SIGNATURE_BYTES) return true;
  const text = head.toString('latin1');
  if (head.length < SIGNATURE_BYTES) return /^[\t -~]*\r?\n$/.test(text);
  return /[\r\n]/.test(text) || packingOf(head) !== undefined;
}

async function* transcode(chunks: Chunks | Buffer[], decoder: Decoder): Chunks {
  const [wrongSigns, fullName] = INCOMPLETE[decoder.encoding] ?? [];
  const remedy = `Node does not know all of ${fullName}, so convert the file with \`iconv -f ${fullName} -t UTF-8\`.`;
  function* convert(bytes: Buffer | undefined): Generator<Buffer> {
    let text: string;
    try {
      text = decoder.decode(bytes, { stream: bytes !== undefined });
    } catch (cause) {
      const message = `here or a little further on, it has bytes that are not ${decoder.encoding}. Check "encoding".`;
      throw new InputFault(fullName ? `${message} ${remedy}` : message, undefined, { cause });
    }
    const wrong = wrongSigns ? text.search(wrongSigns) : -1;
    yield Buffer.from(wrong < 0 ? text : text.slice(0, wrong));
    if (wrong >= 0) throw new InputFault(`it has a character that would be decoded wrongly. ${remedy}`);
  }
  for await (const chunk of chunks)
    for (let at = 0; at < chunk.length; at += DECODED_BYTES)
      yield* convert(chunk.subarray(at, at + DECODED_BYTES));
  yield* convert(undefined);
}
