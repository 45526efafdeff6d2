import { defineAction } from 'fork-reactor';

export const TASK_MS = 10;

const cell = new Int32Array(new SharedArrayBuffer(4));

/** Takes as long as a task that computes, but leaves the CPU to the client and Redis. */
export const nap = defineAction(import.meta.url, () => {
  Atomics.wait(cell, 0, 0, TASK_MS);
  return process.pid;
});
