import { AsyncLocalStorage } from 'node:async_hooks';
import { isPlainNode } from './process.js';

/** The task that began a chain of callbacks and promises. It is kept small, since every timer or socket that the task leaves refers to it. */
export interface TaskOrigin {
  readonly actionId: number;
  readonly index: number;
}

// Before Node 24, or with --no-async-context-frame, following async context slows down every promise.
const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
const isCheap =
  isPlainNode && parseInt(process.versions.node) >= 24 && !flags.includes('--no-async-context-frame');

export const taskOrigins = isCheap ? new AsyncLocalStorage<TaskOrigin>() : undefined;
