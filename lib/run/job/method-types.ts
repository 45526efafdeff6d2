import type { Outcome } from '../../errors.js';
import type { Job } from './options.js';

// Types that only the methods of `Reactor` need.

/**
 * `StopOnError` is `never` where it was not stated, which means `true`. `Reactor` uses it only in conditions like
 * this one, and so TypeScript lets a reactor of either kind pass for one whose kind is not stated.
 */
export type Setting<StopOnError extends boolean> = [StopOnError] extends [true]
  ? true
  : [StopOnError] extends [false]
    ? false
    : boolean;

/** What `run` gives for one task: `null` stands for a failure, unless the first one ends the run. */
export type RunResult<Result, StopOnError extends boolean> =
  Awaited<Result> | (StopOnError extends false ? null : never);

/**
 * What `stream` gives. With `stopOnError` no failure comes, so `value` can be read without a test of `status`.
 * It is an index signature and no field, so that a test of `'value' in outcome` leaves the failure in its other branch.
 */
export type StreamOutcome<Task, Result, StopOnError extends boolean> = [StopOnError] extends [true]
  ? | (Outcome<Task, Result> & { status: 'fulfilled' })
    | (Outcome<Task, Result> & { status: 'rejected' } & { readonly [key: `value${string}`]: never })
  : Outcome<Task, Result>;

export type FieldOf<Extra = unknown> = keyof Job | keyof Extra;

/**
 * A job whose `shared` is required if its action needs one. `Given` is inferred as the names of the job's fields,
 * so that a value of the type `Job`, in which it is optional, is still accepted.
 */
export type CheckedJob<Task, Result, Shared, State, Given extends PropertyKey> = Job<
  Task,
  Result,
  Shared,
  State
> & {
  [Field in Given]?: unknown;
} & ('shared' extends Given
    ? unknown
    : [Shared] extends [never]
      ? unknown
      : undefined extends Shared
        ? unknown
        : { shared: unknown });
