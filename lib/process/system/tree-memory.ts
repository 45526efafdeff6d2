import { readFileSync, writeFileSync } from 'node:fs';
import { orUndefined } from '../../codec/or-undefined.js';
import { type MappedMemory, mappedResidentOf } from '../../protocol/mapped-memory.js';
import { systemClock } from '../../support/clock.js';
import type { MemoryUse } from '../process.js';
import { figureIn, readSystemFile } from './system-file.js';

/** Only Linux tells the memory of another process without a program being run. */
export const CAN_READ_MEMORY =
  process.platform === 'linux' && orUndefined(() => readFileSync('/proc/self/status')) !== undefined;

/** Programs that cannot have more than this in common are not worth a walk over their pages. */
const NEGLIGIBLE_MB = 8;
/** What the same programs have in common is taken to hold for this long. */
const OVERLAP_MS = 1000;
const UNMAPPED: MappedMemory = { size: 0, filesBefore: 0 };

type ProgramUse = MemoryUse & { readonly pid: number };

/** Reads what a worker and its programs hold together. Mapped `shared` is left out, since all workers have it in common. */
export class ProcessTreeMemory {
  #mapped = UNMAPPED;
  #overlap = { programs: '', mb: 0, at: -Infinity };

  constructor(
    private readonly pid: number,
    private readonly programs: () => number[],
    private readonly read = readSystemFile,
  ) {}

  /** The worker is about to map this many bytes of `shared`. */
  willMap(bytes: number): void {
    const { size, filesBefore } = this.#mapped;
    const status = size === 0 ? this.#figures(this.pid, 'status', ['RssFile', 'RssShmem']) : [filesBefore];
    this.#mapped = { size: size + bytes / 2 ** 20, filesBefore: sum(status, (mb) => mb ?? 0) };
  }

  /** A rough reading counts the pages that programs share, as after a fork, once for each of them. */
  use(isRough: boolean): MemoryUse | undefined {
    const worker = this.#useOf(this.pid, this.#mapped);
    if (!worker) return undefined;
    const programs = this.#programUses();
    const overlapMb = isRough ? 0 : this.#overlapOf(programs);
    return {
      residentMb: worker.residentMb + sum(programs, (use) => use.residentMb) - overlapMb,
      ownMb: worker.ownMb + sum(programs, (use) => use.ownMb) - overlapMb,
      workerPeakMb: worker.workerPeakMb,
    };
  }

  /** Divides every page that a program shares among those that have it. The kernel has to walk all their pages for it. */
  exactResidentMb(): number {
    const shareOf = ({ pid, residentMb }: ProgramUse): number =>
      this.#figures(pid, 'smaps_rollup', ['Pss'])[0] ?? residentMb;
    return (this.#useOf(this.pid, this.#mapped)?.residentMb ?? 0) + sum(this.#programUses(), shareOf);
  }

  /** How much too high the sum of the programs' own memory is. */
  #overlapOf(programs: ProgramUse[]): number {
    const largestMb = programs.reduce((most, { ownMb }) => Math.max(most, ownMb), 0);
    const mostMb = sum(programs, ({ ownMb }) => ownMb) - largestMb;
    if (mostMb < NEGLIGIBLE_MB) return 0;
    const [ids, now] = [programs.map(({ pid }) => pid).join(), systemClock.now()];
    if (ids !== this.#overlap.programs || now - this.#overlap.at >= OVERLAP_MS)
      this.#overlap = { programs: ids, mb: sum(programs, (use) => this.#excessOf(use)), at: now };
    return Math.min(this.#overlap.mb, mostMb);
  }

  #excessOf({ pid, ownMb }: ProgramUse): number {
    const [all, ofFiles = 0] = this.#figures(pid, 'smaps_rollup', ['Pss', 'Pss_File']);
    // A program that has ended since its status was read holds nothing.
    const shareMb = all === undefined ? (this.#useOf(pid)?.ownMb ?? 0) : all - ofFiles;
    return Math.max(0, ownMb - shareMb);
  }

  #programUses(): ProgramUse[] {
    return this.programs().flatMap((pid) => this.#useOf(pid) ?? []);
  }

  #useOf(pid: number, mapped = UNMAPPED): ProgramUse | undefined {
    const names = ['VmRSS', 'RssFile', 'RssShmem', 'VmHWM'];
    const [resident, ofFiles = 0, ofShmem = 0, peak = 0] = this.#figures(pid, 'status', names);
    if (resident === undefined) return undefined;
    // The file of `shared` counts as shared memory on a tmpfs, and as a file elsewhere.
    const common = ofFiles + Math.min(ofShmem, mapped.size);
    const residentMb = resident - mappedResidentOf(ofFiles + ofShmem, mapped);
    return { pid, residentMb, ownMb: resident - common, workerPeakMb: peak - common };
  }

  /** In megabytes. */
  #figures(pid: number, file: string, names: string[]): (number | undefined)[] {
    const text = this.read(`/proc/${pid}/${file}`);
    return names.map((name) => figureIn(text, name)).map((kilobytes) => kilobytes && kilobytes / 1024);
  }
}

/** When memory runs out, the kernel should kill a worker, and not the parent that holds the results. */
export function offerToOomKiller(pid: number): void {
  if (CAN_READ_MEMORY) orUndefined(() => writeFileSync(`/proc/${pid}/oom_score_adj`, '1000'));
}

function sum<T>(items: readonly T[], figureOf: (item: T) => number): number {
  return items.reduce((total, item) => total + figureOf(item), 0);
}
