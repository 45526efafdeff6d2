// This folder has a real worker process, and knows nothing of scheduling. `launch/` starts it, `output/` passes on what it
// prints, and `system/` reads the kernel's figures. This file has what `local/` knows of a process: `child.ts` is
// the real one, and specs step a fake.
//
// - A *process tree* is a worker and the programs that its tasks have started.
// - The *guard* is a small shell that kills or stops the workers when the parent cannot.

import type { Command, TimeoutTrace } from '../protocol/messages.js';
import type { OutputOwner } from '../protocol/output-marker.js';
import type { ReportListener } from '../protocol/report-reader.js';

export interface Exit {
  exitCode: number | null;
  signal: string | null;
  /** The end of what it wrote to stderr. */
  stderr: string;
  /** Why it could not be started, or had to be given up. */
  error?: unknown;
  /** Where it was, if `kill` was to find that out and could. */
  trace?: TimeoutTrace | undefined;
}

/** The memory of a worker together with the programs that its tasks have started, and without mapped `shared`. */
export interface MemoryUse {
  readonly residentMb: number;
  /** Without the pages of files such as Node's own, which all workers share. */
  readonly ownMb: number;
  /** The most memory of its own that the worker alone has ever had. */
  readonly workerPeakMb: number;
}

export interface ProcessListener extends ReportListener {
  /** The listener has now heard all the reports that arrived together. */
  caughtUp(): void;
  /** Output that the worker has marked with its task. Gives false to have it passed on as usual, or a promise to pause the worker's printing. */
  printed(text: string, owner: OutputOwner): Promise<void> | boolean;
  /** The last call. It comes after all that the process reported, and once nothing of it is left. */
  exited(exit: Exit): void;
}

export interface WorkerProcess {
  readonly pid: number | undefined;
  readonly hasDebugger: boolean;
  /** Gives nothing where the system does not tell it. A rough reading counts what its programs share for each of them. */
  memoryUse(isRough?: boolean): MemoryUse | undefined;
  /** Slower than `memoryUse`, but up to date, and it also divides the pages of files that its programs share. */
  exactResidentMb(): number;
  send(command: Command, payload?: readonly Buffer[]): void;
  /** Calls back once all that the worker had reported by the time of this call has been given. */
  catchUp(done: () => void): void;
  /** With `takesTrace`, it first learns where the task is stuck, which takes up to 180 ms. */
  kill(takesTrace: boolean): void;
}

/** Never calls `listener` before it returns. */
export type Launch = (workerId: number, listener: ProcessListener) => WorkerProcess;

export function describeExit({ exitCode, signal, stderr, error }: Exit): string {
  if (error instanceof Error) return `failed (${error.message})`;
  if (
    signal !== 'SIGKILL' &&
    exitCode !== 0 &&
    /FATAL ERROR:.*out of memory|# Fatal .*(OOM|out of memory)/i.test(stderr)
  ) {
    return 'ran out of memory (see "maxHeapMb")';
  }
  if (signal === 'SIGKILL') return 'was killed by SIGKILL, which the system also sends when memory is short';
  return signal ? `was killed by ${signal}` : `exited with code ${exitCode}`;
}

/** Whether another program ended it, so that a new worker may well fare better. */
export function wasKilledFromOutside({ signal, error }: Exit): boolean {
  return error === undefined && ['SIGKILL', 'SIGTERM', 'SIGINT', 'SIGHUP'].includes(signal ?? '');
}
