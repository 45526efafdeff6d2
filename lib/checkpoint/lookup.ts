import type { ByteWriter } from '../codec/byte-writer.js';
import type { StoredRecord } from './reader.js';

export interface Found {
  record: StoredRecord;
  /** Where the result begins in the payload. The head before it says which task it is for. */
  resultAt: number;
  /** The recorded task is equal to this one, but an action could tell them apart. */
  isInexact?: boolean;
}

/** Matches tasks with recorded successes: by index and content, or by key. An `Id` is what it knows a task by. */
export interface Lookup<Id = unknown> {
  /** How many results the run can expect to find. */
  readonly expectedCount: number;
  /** Takes in a recorded success. Throws if that shows the file to be another input's. */
  add(record: StoredRecord): void;
  /** A task that `mayGrow` does not show the file to be another input's if it is different next time. */
  idOf(index: number, task: unknown, mayGrow: boolean): Id;
  /** Tasks come in input order. Throws if the task shows the file to be another input's. */
  find(id: Id, index: number, task: unknown): Found | undefined;
  /** Appends the head of a payload. */
  writeHead(out: ByteWriter, id: Id, index: number): void;
}
