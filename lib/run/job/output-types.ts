import type { RecordFile } from './file-access.js';

// Checks the result of a `write` against the stated type of its `to`. Plain assignability would refuse right programs,
// since a `Date` is read back as a string and a CSV cell takes a number. So only what cannot fit is refused.
// Each `Fits` type gives a union of answers, one for each pair of members, and one `true` among them is enough.

/** Infers `To`, and has the compiler refuse the job if the action's result cannot fit that. */
export type CheckedOutput<Task, Result, To, AtCall> = { to: To } & Unless<
  true extends FitsFile<RecordsOf<AsJson<Awaited<Result>>>, To, DictionaryValue<Task>> ? true : false,
  { "the action's result must fit the type of `to`": never },
  AtCall
>;

/**
 * Gives `Demand` only if `Answer` is known to be `false`, so that a generic caller compiles. An empty object matches
 * optional keys that are not known yet, but in an intersection it does not match `toString?: never`. `AtCall` is a type
 * parameter that is never inferred. Without it the compiler would settle the condition here, where `Answer` is generic.
 */
type Unless<Answer, Demand, AtCall> = { value: Record<never, never> } extends AtCall & {
  value: { [Key in Answer extends false ? 'toString' : never]?: never } & { other?: never };
}
  ? unknown
  : Demand;

type AsJson<Value> = Value extends { toJSON(...args: never[]): infer StandIn } ? StandIn : Value;

type RecordsOf<Result> = Result extends string | readonly unknown[]
  ? Result
  : Result extends
        | Iterable<infer Yielded>
        | AsyncIterable<infer Yielded>
        | Iterator<infer Yielded>
        | AsyncIterator<infer Yielded>
    ? Yielded
    : Result;

/** TypeScript leaves a dictionary's fields out of the type of `{ ...row, total }`, so a result may hold these unseen. */
type DictionaryValue<Task> = unknown extends Task
  ? unknown
  : Task extends unknown
    ? string extends keyof Task
      ? Task[keyof Task]
      : never
    : never;

/** A CSV has only text, so its fields count by name alone, and an array may stand for a record or the reverse. */
type FitsFile<Written, To, Unseen> =
  To extends RecordFile<infer Stated, infer Kind>
    ? Kind extends 'jsonLines'
      ? Fits<Written, Stated, Unseen>
      : Stated extends string | readonly unknown[]
        ? true
        : Fits<Exclude<Written, readonly unknown[]>, { [Key in keyof Stated]: unknown }, Unseen>
    : true;

/** It looks only a few levels deep, since types can be recursive. */
type Fits<Value, Stated, Unseen, Depth extends unknown[] = []> = unknown extends Stated
  ? true
  : unknown extends Value
    ? true
    : Depth['length'] extends 4
      ? true
      : [Value] extends [null | undefined | void]
        ? true
        : FitsMember<AsJson<NonNullable<Value>>, AsJson<Stated>, Unseen, [...Depth, unknown]>;

type Widened<Value> = Value extends string
  ? string
  : Value extends number
    ? number
    : Value extends boolean
      ? boolean
      : Value;

type FitsMember<Value, Stated, Unseen, Depth extends unknown[]> =
  Value extends Widened<Stated>
    ? true
    : [keyof Value] extends [never]
      ? true
      : Value extends readonly (infer Item)[]
        ? Stated extends readonly (infer StatedItem)[]
          ? Fits<Item, StatedItem, Unseen, Depth>
          : false
        : Value extends object
          ? Stated extends readonly unknown[]
            ? false
            : Stated extends object
              ? false extends FitsFields<Value, Stated, Unseen, Depth>[keyof Stated]
                ? false
                : true
              : false
          : false;

/** A result that has no field beside the stated ones may also have spread strings, such as the groups of a match. */
type FitsFields<Value, Stated, Unseen, Depth extends unknown[]> = {
  [Key in keyof Stated]: true extends (
    Key extends keyof Value
      ? Fits<Value[Key], Stated[Key], Unseen, Depth>
      : FitsMissing<Key, Stated, Unseen | (keyof Value extends keyof Stated ? string : never)>
  )
    ? true
    : false;
};

/** JSON leaves out a method and a field that is `undefined`, and a dictionary demands no field. */
type FitsMissing<Key extends keyof Stated, Stated, Unseen> =
  Record<never, never> extends Pick<Stated, Key>
    ? true
    : [Extract<Stated[Key], undefined | ((...args: never[]) => unknown)>] extends [never]
      ? Unseen extends unknown
        ? Fits<Unseen, Stated[Key], unknown>
        : never
      : true;
