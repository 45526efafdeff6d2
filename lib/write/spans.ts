import { ByteWriter } from '../codec/byte-writer.js';
import { Tally } from './tally.js';

/** The outcomes of tasks that follow one another, as bytes of the two files. Usually they are one batch's. */
export class Span {
  readonly output = new ByteWriter(0);
  readonly rejects: string[] = [];
  readonly tally = new Tally();

  constructor(readonly position: number) {}

  get end(): number {
    return this.position + this.tally.count;
  }
}

/** Holds outcomes, which come in any order, until all those before them have come. */
export class Spans {
  readonly #byStart = new Map<number, Span>();
  /** By the position after their last. The latest span is left out while it grows, so that an outcome costs no update here. */
  readonly #byEnd = new Map<number, Span>();
  #latest: Span | undefined;

  /** The span to which the outcome at `position` has to be added. */
  endingAt(position: number): Span {
    if (this.#latest?.end === position) return this.#latest;
    if (this.#latest) this.#byEnd.set(this.#latest.end, this.#latest);
    const span = this.#byEnd.get(position) ?? new Span(position);
    this.#byEnd.delete(position);
    this.#byStart.set(span.position, span);
    return (this.#latest = span);
  }

  /** Takes out the span that begins at `position`. */
  take(position: number): Span | undefined {
    const span = this.#byStart.get(position);
    if (!span) return undefined;
    this.#byStart.delete(position);
    this.#byEnd.delete(span.end);
    if (span === this.#latest) this.#latest = undefined;
    return span;
  }
}
