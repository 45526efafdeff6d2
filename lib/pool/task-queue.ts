import { copyOf, firstOf, type Span, splitOff, type Ticket } from '../protocol/span.js';

/** Tasks of one job, the lowest position first: those that wait for a batch, or those of a batch. */
export class TaskQueue<Notes = unknown> {
  length = 0;
  /** No batch may begin past this position. */
  holdAfter = Infinity;
  /** None is empty. */
  #spans: Span<Notes>[] = [];

  get first(): Ticket<Notes> | undefined {
    const span = this.#spans[0];
    return span && firstOf(span);
  }

  /** How many tasks could be handed out now. */
  get available(): number {
    return this.length > 0 && this.#spans[0]!.position <= this.holdAfter ? this.length : 0;
  }

  add(spans: readonly Span<Notes>[]): this {
    let isSorted = true;
    for (const span of spans) {
      if (span.count === 0) continue;
      isSorted &&= span.position > (this.#spans.at(-1)?.position ?? -1);
      this.#spans.push(copyOf(span));
      this.length += span.count;
    }
    // Retried and handed-back tasks go before the later ones, whose outcomes may be waiting for them.
    if (!isSorted) this.#spans.sort((a, b) => a.position - b.position);
    return this;
  }

  /** Takes the first task, provided that it has this index. */
  shift(index: number): Ticket<Notes> | undefined {
    const span = this.#spans[0];
    if (!span) return undefined;
    const ticket = firstOf(span);
    if (ticket.index !== index) return undefined;
    span.start = ticket.end;
    span.position++;
    if (--span.count === 0) this.#spans.shift();
    this.length--;
    return ticket;
  }

  /** Takes tasks while both limits allow. The first one is taken however large it is. */
  take(maxCount: number, maxBytes = Infinity): Span<Notes>[] {
    const taken: Span<Notes>[] = [];
    let emptied = 0;
    for (const span of this.#spans) {
      let front = splitOff(span, maxCount, maxBytes);
      if (front.count + taken.length === 0) front = splitOff(span, Math.min(1, maxCount), Infinity);
      if (front.count > 0) taken.push(front);
      maxCount -= front.count;
      maxBytes -= front.end - front.start;
      this.length -= front.count;
      if (span.count > 0) break;
      emptied++;
    }
    this.#spans.splice(0, emptied);
    return taken;
  }

  /** Takes all but the first `count`. */
  takeAfter(count: number): Span<Notes>[] {
    const kept = this.take(count);
    const rest = this.#spans;
    this.clear();
    this.add(kept);
    return rest;
  }

  clear(): void {
    this.#spans = [];
    this.length = 0;
  }
}
