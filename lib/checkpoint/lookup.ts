import type { ByteWriter } from '../codec/byte-writer.js';
import type { RecordScanner } from './format.js';

export interface Found {
  /** Where its record begins in the file. */
  position: number;
  payload: Buffer;
  /** Where the result begins in `payload`. What comes before says which task it is for. */
  resultAt: number;
  /** The recorded task is equal to this one, but an action could tell them apart. */
  isInexact?: boolean;
}

/** Matches tasks with recorded successes: by index and content, or by key. */
export interface Lookup {
  /** How many results the run can expect to find. */
  readonly expectedCount: number;
  /** Takes in the success that `scanner` is at. Throws if that shows the file to be another input's. */
  add(scanner: RecordScanner): void;
  /** Tasks come in input order. Throws if the task shows the file to be another input's. */
  find(index: number, task: unknown): Found | undefined;
  /** The task that `find` was given last has to run, so `writeHead` or `forget` will follow. */
  remember(index: number): void;
  /** Appends the part of a payload that says which task it is for. */
  writeHead(index: number, out: ByteWriter): void;
  forget(index: number): void;
}
