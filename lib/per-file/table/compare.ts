import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { systemClock } from '../../support/clock.js';
import { paced } from '../../support/pacer.js';
import { isSameStamp, type FileState, stampAt } from '../../support/stamp.js';
import { verify } from '../../write/folder/remove.js';
import { fewAtOnce } from '../../write/targets/disk.js';
import { contentOf } from './content.js';
import type { Entry, OutputFile } from './entry.js';

// Taken early, so that fake timers in the user's tests do not change it.
const { now: dateNow } = Date;

/** Longer than a tick of the clock that gives files their times. Some disks keep only every other second. */
const tickOf = ({ ctimeMs }: FileState): number => (ctimeMs % 1000 === 0 ? 2100 : 25);

/**
 * An edit within the tick in which a file was last changed may leave its stamp as it is. So this waits for those ticks to
 * end, before anything reads the files. It gives a function for whether every later edit will show in a stamp.
 */
export async function outwaitTicks(files: readonly InputFile[]): Promise<(state: FileState) => boolean> {
  const now = dateNow();
  let end = 0;
  // A time in the future is from another clock, and waiting for it might take hours.
  for (const { state } of files)
    if (state!.ctimeMs < now + 25) end = Math.max(end, state!.ctimeMs + tickOf(state!));
  if (end > now) await new Promise<void>((resolve) => systemClock.after(end - now + 1, resolve));
  return (state) => state.ctimeMs + tickOf(state) <= Math.max(end, now);
}

export interface Comparison {
  readonly files: InputFiles;
  /** Where outputs lie. */
  readonly folder: string;
  /** The entry of a file, if nothing but its content and its outputs could make it count no longer. */
  candidateOf(file: InputFile): Entry | undefined;
  isTrusted(state: FileState): boolean;
  /** The entry still counts, but has new stamps. */
  restamped(entry: Entry): void;
}

/** Gives the entries of the files that need not be done again. A stamp only ever saves reading a file. */
export async function findUnchanged(comparison: Comparison): Promise<Map<InputFile, Entry>> {
  const { files, folder } = comparison;
  const unchanged = new Map<InputFile, Entry>();
  const doubtful: [InputFile, Entry][] = [];
  const isAsLeft = ({ path, stamp }: OutputFile): boolean => isSameStamp(stampAt(`${folder}/${path}`), stamp);
  await paced(files.list, (file) => {
    const entry = comparison.candidateOf(file);
    if (!entry?.content) return;
    if (isSameStamp(file.state!.stamp, entry.stamp) && (entry.outputs?.every(isAsLeft) ?? true))
      unchanged.set(file, entry);
    else doubtful.push([file, entry]);
  });
  await fewAtOnce(doubtful, async ([file, entry]) => {
    const outputs: OutputFile[] = [];
    for (const output of entry.outputs ?? []) {
      const verified = await verify(folder, output);
      if (!verified) return;
      outputs.push(verified);
    }
    if (!isSameStamp(file.state!.stamp, entry.stamp)) {
      if (!files.hasRecords && file.state!.size !== entry.content!.length) return;
      if ((await contentOf(files.bytesOf(file, files.hasRecords)))?.hash !== entry.content!.hash) return;
    }
    const stamp = comparison.isTrusted(file.state!) ? file.state!.stamp : undefined;
    unchanged.set(file, { ...entry, stamp, outputs: entry.outputs && outputs });
    comparison.restamped(unchanged.get(file)!);
  });
  return unchanged;
}
