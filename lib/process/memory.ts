import { readFileSync, writeFileSync } from 'node:fs';
import { attempt } from '../codec/refusal.js';
import type { MemoryUse } from './process.js';
import { figureIn, readSystemFile } from './system-file.js';

/** Only Linux tells the memory of another process without a program being run. */
export const CAN_READ_MEMORY =
  process.platform === 'linux' && attempt(() => readFileSync('/proc/self/status')) !== undefined;

/** What a worker and its programs hold together. */
export function memoryUseOf(pid: number, programs: number[]): MemoryUse | undefined {
  const worker = useOf(pid);
  if (!worker) return undefined;
  const uses = programs.flatMap((program) => useOf(program) ?? []);
  const sum = (figure: keyof MemoryUse): number => uses.reduce((total, use) => total + use[figure], 0);
  return {
    residentMb: worker.residentMb + sum('residentMb'),
    ownMb: worker.ownMb + sum('ownMb'),
    workerPeakMb: worker.workerPeakMb,
  };
}

/**
 * As `residentMb`, but pages that programs share, as after a fork, are divided among them and not counted for each.
 * The kernel has to walk all their pages for it.
 */
export function exactResidentMbOf(pid: number, programs: number[]): number {
  const shareOf = (program: number): number => {
    const kilobytes = figureIn(readSystemFile(`/proc/${program}/smaps_rollup`), 'Pss');
    return kilobytes === undefined ? (useOf(program)?.residentMb ?? 0) : kilobytes / 1024;
  };
  return programs.reduce((total, program) => total + shareOf(program), useOf(pid)?.residentMb ?? 0);
}

/** When memory runs out, the kernel should kill a worker, and not the parent that holds the results. */
export function offerToOomKiller(pid: number): void {
  if (CAN_READ_MEMORY) attempt(() => writeFileSync(`/proc/${pid}/oom_score_adj`, '1000'));
}

function useOf(pid: number): MemoryUse | undefined {
  const status = readSystemFile(`/proc/${pid}/status`);
  const [resident, ofFiles = 0, peak = 0] = ['VmRSS', 'RssFile', 'VmHWM'].map((name) =>
    figureIn(status, name),
  );
  if (resident === undefined) return undefined;
  return {
    residentMb: resident / 1024,
    ownMb: (resident - ofFiles) / 1024,
    workerPeakMb: (peak - ofFiles) / 1024,
  };
}
