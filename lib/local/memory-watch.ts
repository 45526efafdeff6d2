import type { WorkerProcess } from '../process/process.js';
import type { Clock } from '../support/clock.js';

const POLL_MS = 20;

export interface MemoryListener {
  /** What the worker is occupied with, as an object that stays the same meanwhile. Nothing if it is idle. */
  occupation(): object | undefined;
  overWhileIdle(): void;
  overWhileBusy(memoryMb: number): void;
}

/**
 * Applies `maxMemoryMb` from outside, so that it holds in a loop that never yields. A worker ends its batch by itself
 * when it is over the limit between tasks, so only one that is over it twice in the same batch is inside a task.
 * Gives a function that stops it.
 */
export function watchMemory(
  process: WorkerProcess,
  limitMb: number,
  clock: Clock,
  listener: MemoryListener,
): () => void {
  if (!Number.isFinite(limitMb)) return () => undefined;
  let wasOverIn: object | undefined;
  return clock.every(POLL_MS, () => {
    const { memoryMb = 0 } = process;
    const [before, occupation] = [wasOverIn, listener.occupation()];
    wasOverIn = memoryMb > limitMb ? occupation : undefined;
    if (memoryMb <= limitMb) return;
    if (!occupation) listener.overWhileIdle();
    else if (occupation === before) listener.overWhileBusy(memoryMb);
  });
}
