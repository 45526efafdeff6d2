import type { Location } from '../../errors.js';
import type { EncodedTask, TaskRange } from '../../protocol/tasks.js';
import type { InputFiles } from './input-files.js';

/** The user's values of a range, or the function that makes them if someone asks. */
export type KeptTasks = unknown[] | (() => unknown[]);

/** Whoever pulls from a source. */
export interface SourceConsumer {
  /** Asked before each step, with the count and size of the tasks that the source has ready and has not yet given. */
  wantsMore(count: number, bytes: number): boolean;
  /** Whether each value has to be given before the next is pulled, since a generator may fill one object again. */
  readonly isOneByOne: boolean;
  take(tasks: TaskRange): void;
  /** An async source has answered. */
  readonly wake: () => void;
}

/** Where a run's tasks come from. It gives those that are selected, in ranges, and knows their values. */
export interface Source {
  /** The tasks, if they are all known. */
  readonly items: readonly unknown[] | undefined;
  /** For paths, it is known once the `files` are open. */
  readonly total: number | undefined;
  /** For files, a guess from their bytes. */
  readonly estimatedTotal?: number | undefined;
  /** Only for tasks that come from files. */
  readonly files?: InputFiles;
  /** Whether its records are parsed with options that BullMQ hosts with `WIRE_VERSION` 3 do not know. */
  readonly hasDialect?: boolean;
  /** Whether they get fields from their paths, which takes `WIRE_VERSION` 5. */
  readonly hasPathKeys?: boolean;
  /** Whether `only` leaves out any. */
  readonly isPartial: boolean;
  /** Whether an async source has yet to answer. */
  readonly isPending: boolean;
  /** Gives false once it has ended. It throws what the user's source throws, after giving the tasks before that. */
  pull(consumer: SourceConsumer): boolean;
  /** The very value of a task that is being given one by one. It throws if that is a malformed record. */
  pulledValueOf(task: EncodedTask): unknown;
  /** What an outcome or an error shows as its task. */
  valueOf(task: EncodedTask): unknown;
  /** Only for a record of a file. */
  recordOf?(task: EncodedTask): (Location & { text: string }) | undefined;
  /** As `valueOf`, for tasks that are about to be released. `isForLong`: they are kept until the run is over. */
  keep(tasks: TaskRange, isForLong: boolean): KeptTasks;
  /** These tasks have their outcome, so their bytes may be used again. */
  release(tasks: TaskRange): void;
  close(): Promise<void>;
  /** Nobody will ask for the tasks that were kept for long. */
  forgetKept?(): void;
}

export function valuesOf(kept: KeptTasks): unknown[] {
  return typeof kept === 'function' ? kept() : kept;
}
