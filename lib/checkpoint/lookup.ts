import type { RecordScanner } from './format.js';

export interface Found {
  /** Where its record begins in the file. */
  position: number;
  payload: Buffer;
}

/** Matches tasks with recorded successes: by index and content, or by key. */
export interface Lookup {
  /** How many bytes of a payload say which task it is for. The result follows. */
  readonly headLength: number;
  /** How many results the run can expect to find. */
  readonly expectedCount: number;
  /** Takes in the success that `scanner` is at. Throws if that shows the file to be another input's. */
  add(scanner: RecordScanner): void;
  /** Tasks come in input order. Throws if the task shows the file to be another input's. */
  find(index: number, task: unknown): Found | undefined;
  /** The task that `find` was given last has to run, so `writeHead` or `forget` will follow. */
  remember(index: number): void;
  writeHead(index: number, view: DataView, at: number): void;
  forget(index: number): void;
}
