import { ByteWriter } from '../protocol/byte-writer.js';
import { copyOf, type Span, type Ticket } from '../protocol/span.js';
import { valueOf, writeTask } from '../protocol/tasks.js';

const SLAB_BYTES = 64 * 1024;
const NO_RECORD = new ByteWriter(0);

/** What a run keeps of the tasks that it pulled in one round, in columns that begin at `position`. */
export interface Notes {
  readonly position: number;
  /** Empty if the source is a list, which has them. */
  readonly tasks: unknown[];
  readonly fingerprints: number[];
}

export type RunTicket = Ticket<Notes>;

function isPlain(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const kind: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor ?? Object;
  return (
    kind === Object ||
    kind === Array ||
    kind === Map ||
    kind === Set ||
    kind === Date ||
    ArrayBuffer.isView(value)
  );
}

function ownsBuffer({ start, end }: RunTicket): boolean {
  return start === 0 && end > SLAB_BYTES;
}

/** Captures tasks as records, gathers those into spans, and knows each ticket's task until it is released. */
export class Packer {
  /** How many tasks it was given. */
  count = 0;
  /** The tasks without an outcome, and their encoded size. */
  openCount = 0;
  openBytes = 0;
  readonly #out = new ByteWriter(SLAB_BYTES);
  readonly #spans: Span<Notes>[] = [];
  #notes: Notes = { position: 0, tasks: [], fingerprints: [] };

  constructor(private readonly items: readonly unknown[] | undefined) {}

  /** How many tasks `ship` would give. */
  get packedCount(): number {
    return this.#spans.reduce((sum, { count }) => sum + count, 0);
  }

  /** Throws if `task` cannot be cloned. It then gets its ticket from `refuse`. */
  capture(index: number, task: unknown): RunTicket {
    const out = this.#out;
    writeTask(out, index, task);
    // A generator may fill the same object again. An instance is kept, as its copy would lack its methods.
    const kept = !this.items && isPlain(task) ? valueOf(out) : task;
    const ticket = this.#open(index, kept, out);
    if (ownsBuffer(ticket)) out.detach();
    return ticket;
  }

  refuse(index: number, task: unknown): RunTicket {
    return this.#open(index, task, NO_RECORD);
  }

  /** The task that was captured last is to run. */
  pack(ticket: RunTicket): void {
    const span = this.#spans.at(-1);
    const follows =
      span?.bytes === ticket.bytes &&
      span.end === ticket.start &&
      span.position + span.count === ticket.position;
    if (!follows) return void this.#spans.push(copyOf(ticket));
    span.end = ticket.end;
    span.count++;
  }

  /** Gives what was packed, and begins a new round. */
  ship(): Span<Notes>[] {
    this.#notes = { position: this.count, tasks: [], fingerprints: [] };
    return this.#spans.splice(0);
  }

  taskOf({ index, position, notes }: RunTicket): unknown {
    return this.items ? this.items[index] : notes.tasks[position - notes.position];
  }

  /** The ticket has its outcome. */
  release(ticket: RunTicket): void {
    const { notes, position } = ticket;
    this.openCount--;
    this.openBytes -= ticket.end - ticket.start;
    // A slow task would keep all of its round alive.
    if (!this.items) notes.tasks[position - notes.position] = undefined;
    if (ownsBuffer(ticket)) this.#out.recycle(ticket.bytes);
  }

  #open(index: number, task: unknown, { bytes, view, start, end }: ByteWriter): RunTicket {
    const notes = this.#notes;
    if (!this.items) notes.tasks.push(task);
    this.openCount++;
    this.openBytes += end - start;
    return { bytes, view, start, end, count: 1, position: this.count++, notes, index };
  }
}
