import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { fewAtOnce } from '../../write/targets/disk.js';
import { ContentHash, HEAD_BYTES } from './content.js';
import type { Content, Entry } from './entry.js';

/** For each new file that begins with all of a removed one, gives the longest such. Each is taken only once. */
export async function findRotated(
  added: readonly InputFile[],
  removed: readonly Entry[],
  files: InputFiles,
): Promise<Map<InputFile, Entry>> {
  const byHash = new Map<string, Entry[]>();
  /** The lengths at which a file is worth comparing, by its head. Those of short files have none. */
  const lengths = new Map<Content['head'], Set<number>>();
  for (const entry of removed) {
    const content = entry.unpacked ?? entry.content;
    if (!content?.length) continue;
    byHash.set(content.hash, [...(byHash.get(content.hash) ?? []), entry]);
    lengths.set(content.head, (lengths.get(content.head) ?? new Set<number>()).add(content.length));
  }
  const rotated = new Map<InputFile, Entry>();
  if (byHash.size === 0) return rotated;
  const hashes = new Map<InputFile, string[]>();
  // A file that cannot be read is reported when its turn comes.
  await fewAtOnce(
    added,
    async (file) =>
      void hashes.set(file, await prefixHashesOf(files.bytesOf(file, true), lengths).catch(() => [])),
  );
  for (const file of added) {
    const hash = hashes.get(file)!.findLast((each) => byHash.get(each)?.length);
    if (hash) rotated.set(file, byHash.get(hash)!.pop()!);
  }
  return rotated;
}

/** The shortest comes first. It reads no further than it has to. */
async function prefixHashesOf(
  chunks: AsyncIterable<Buffer>,
  lengths: Map<Content['head'], Set<number>>,
): Promise<string[]> {
  const descending = (head: Content['head']): number[] =>
    [...(lengths.get(head) ?? [])].sort((a, b) => b - a);
  const [hash, hashes] = [new ContentHash(), new Array<string>()];
  let stops = [HEAD_BYTES, ...descending(undefined)];
  for await (let chunk of chunks) {
    while (hash.length + chunk.length >= stops.at(-1)!) {
      const length = stops.pop()! - hash.length;
      hash.add(chunk.subarray(0, length));
      chunk = chunk.subarray(length);
      const { content } = hash;
      hashes.push(content.hash);
      if (content.length === HEAD_BYTES) stops = descending(content.head).filter((each) => each > HEAD_BYTES);
      if (stops.length === 0) return hashes;
    }
    hash.add(chunk);
  }
  return hashes;
}
