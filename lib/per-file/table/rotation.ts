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
    for (const content of [entry.content, entry.unpacked]) {
      if (!content?.length) continue;
      byHash.set(content.hash, [...(byHash.get(content.hash) ?? []), entry]);
      lengths.set(content.head, (lengths.get(content.head) ?? new Set<number>()).add(content.length));
    }
  }
  const rotated = new Map<InputFile, Entry>();
  if (byHash.size === 0) return rotated;
  const hashes = new Map<InputFile, string[]>();
  // A file that cannot be read is reported when its turn comes.
  const hashesOf = (file: InputFile, unpacks: boolean): Promise<string[]> =>
    prefixHashesOf(files.bytesOf(file, unpacks), lengths).catch(() => []);
  await fewAtOnce(added, async (file) => {
    // A path is known by its stored bytes too.
    const stored = files.hasRecords ? [] : await hashesOf(file, false);
    hashes.set(file, [...stored, ...(await hashesOf(file, true))]);
  });
  const taken = new Set<Entry>();
  for (const file of added) {
    const matches = hashes.get(file)!.flatMap((hash) => byHash.get(hash) ?? []);
    const entry = matches.findLast((each) => !taken.has(each));
    if (entry) rotated.set(file, entry);
    if (entry) taken.add(entry);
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
