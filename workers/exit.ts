import type { ChildProcess } from 'node:child_process';
import { activeHandles, unrefAllTimers } from './node-internals.js';
import { exitNow, isPlainNode } from './process.js';

const { setInterval } = process.getBuiltinModule('node:timers');
const RECHECK_MS = 5;

interface Handle {
  unref?(): void;
  connecting?: boolean;
  secureConnecting?: boolean;
  writableLength?: number;
  stdio?: ChildProcess['stdio'];
}

/** The threads that tasks have started. Node does not list them among its handles. */
const threads = new Set<Handle>();

export function watchThreads(): void {
  process.on('worker', (thread) => threads.add(thread.once('exit', () => threads.delete(thread))));
}

/**
 * Exits once the work that tasks left unfinished is done: file operations, compression, data on its way to a
 * socket, and programs that they started. Only the event loop knows of all that, so this lets it run dry,
 * after taking out what would only wait: timers, servers, idle sockets and threads.
 */
export function exitWhenFlushed(onWaiting: () => void): void {
  if (!isPlainNode) return exitNow(0);
  let isReported = false;
  // Its timer does not keep the event loop going, so this runs only while there is unfinished work.
  const recheck = (): void => {
    if (!isReported) onWaiting();
    isReported = true;
    unrefIdleHandles();
  };
  setInterval(recheck, RECHECK_MS).unref();
  unrefAllTimers();
  unrefIdleHandles();
  // Exiting outright is quicker than Node's own ending, which takes the heap apart.
  if (process.listenerCount('beforeExit') === 0) process.once('beforeExit', () => exitNow(0));
}

function unrefIdleHandles(): void {
  const handles = [...activeHandles(), ...threads] as Handle[];
  const ofPrograms = new Set<unknown>(
    handles.flatMap((handle): unknown[] => (handle.stdio ? [handle, ...handle.stdio] : [])),
  );
  for (const handle of handles) {
    const isBusy =
      ofPrograms.has(handle) || handle.connecting || handle.secureConnecting || handle.writableLength;
    if (!isBusy) handle.unref?.();
  }
}
