import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { systemClock as clock } from '../../support/clock.js';
import type { JobQueue } from '../bullmq-internals.js';
import { type Dialect, dialectOf } from '../dialects/index.js';
import type { Links } from '../redis/links.js';
import { fetchPieces } from '../redis/pieces.js';
import { LOCK_MS, PIECE_BYTES, writeLabel } from '../wire.js';

export const HOST_NAME = `${hostname()}:${process.pid}`;

/** A host kills a task this long before its lock runs out. */
const FENCE_MARGIN_MS = 500;
/** Locks are renewed this often, so that an outage begins with nearly the whole lock left. */
const RENEW_MS = 700;
/** The most that one entry of the inbox holds. A larger report is cut into parts, of which one command carries 16. */
const PART_BYTES = PIECE_BYTES / 16;
const MAX_UNREAD_ENTRIES = 64;
const READ_POLL_MS = 10;

/** A host's way to its queue. */
export interface HostAccess {
  hostId: string;
  links: Links;
  queue: JobQueue;
}

export interface Delivery {
  number: number;
  isLast: boolean;
  stopsRun: boolean;
  mayBeRefused: boolean;
}

/** A host's sole right to run one batch and report on it. It lasts as long as BullMQ's lock on the job. */
export class Claim {
  readonly value: string;
  /** Resolves when the batch is no longer this host's, and its client may give the tasks to another. */
  readonly ended: Promise<void>;
  #onEnded!: () => void;
  #hasEnded = false;
  #neededVersion = 1;
  #dialect = dialectOf(1);
  #fenceAt = -Infinity;
  #cancelFence: (() => void) | undefined;

  constructor(
    private readonly access: HostAccess,
    readonly runId: string,
    readonly jobId: string,
    private readonly token: string,
  ) {
    this.value = `${token} ${randomUUID()} ${HOST_NAME}`;
    this.ended = new Promise((resolve) => (this.#onEnded = resolve));
  }

  /** The oldest version of the wire that can read the run. */
  get neededVersion(): number {
    return this.#neededVersion;
  }

  /** How to talk to the run's client. */
  get dialect(): Dialect {
    return this.#dialect;
  }

  get hostId(): string {
    return this.access.hostId;
  }

  get batchNumber(): number {
    return Number(this.jobId.slice(this.runId.length + 1));
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Gives nothing if the batch has been claimed or withdrawn, or if its client has gone silent. */
  async take(): Promise<{ mayStart: boolean } | undefined> {
    const { links, queue, hostId } = this.access;
    const askedAt = clock.now();
    const answer = await links.control.run<[number, number, number, number] | null>(
      'claim',
      [links.keys.run(this.runId), queue.keysOf(this.jobId).lock],
      ...[this.jobId, this.value, hostId],
    );
    if (!answer) return undefined;
    const [lockMs, isStopped, neededVersion, clientVersion] = answer;
    this.#neededVersion = neededVersion;
    this.#dialect = dialectOf(clientVersion);
    // The lock's time is counted from the question. If an outage has used that up, the claim is kept only to hand the batch back.
    const isLate = askedAt + lockMs - FENCE_MARGIN_MS <= clock.now();
    this.#holdUntil((isLate ? clock.now() : askedAt) + lockMs);
    return { mayStart: !isStopped && !isLate };
  }

  async renew(): Promise<void> {
    const askedAt = clock.now();
    if (askedAt + LOCK_MS - FENCE_MARGIN_MS - this.#fenceAt < RENEW_MS) return;
    if (await this.access.queue.extendLock(this.jobId, this.token, LOCK_MS))
      this.#holdUntil(askedAt + LOCK_MS);
    else this.end();
  }

  /** Gives nothing if the run is gone. */
  fetch(part: 'spec' | 'tasks'): Promise<Buffer | undefined> {
    const { links } = this.access;
    const field = part === 'spec' ? this.#dialect.specField : `tasks ${this.jobId}`;
    return fetchPieces(links, { key: links.keys.run(this.runId), field });
  }

  /** Gives false if the claim is gone, and throws if Redis refuses. */
  async deliver(report: Buffer, delivery: Delivery): Promise<boolean> {
    const { jobId } = this;
    const size = report.length;
    if (size <= PART_BYTES || !this.#dialect.takesPieces)
      return (await this.#post([jobId, report], size, delivery)) > 0;
    for (let start = 0; start < size; start += PIECE_BYTES) {
      const end = Math.min(start + PIECE_BYTES, size);
      const entries: (string | Buffer)[] = [];
      for (let offset = start; offset < end; offset += PART_BYTES) {
        const label = writeLabel({ jobId, number: delivery.number, offset, size });
        entries.push(label, report.subarray(offset, offset + PART_BYTES));
      }
      const flags = end === size ? delivery : { ...delivery, isLast: false, stopsRun: false };
      const unreadCount = await this.#post(entries, end - start, flags);
      if (unreadCount === 0) return false;
      // The client deletes what it has read, so Redis never has to hold the whole of a large report.
      if (end < size && unreadCount > MAX_UNREAD_ENTRIES) await this.untilRead();
    }
    return true;
  }

  /** Resolves once the client has nearly caught up with the run's reports. */
  async untilRead(): Promise<void> {
    const { control, keys } = this.access.links;
    const countUnread = (): Promise<number> => control.redis.xlen(keys.inbox(this.runId));
    while (!this.#hasEnded && (await control.patiently(countUnread)) > MAX_UNREAD_ENTRIES)
      await control.pause(READ_POLL_MS);
  }

  end(): void {
    this.#hasEnded = true;
    this.#cancelFence?.();
    this.#onEnded();
  }

  #post(entries: (string | Buffer)[], size: number, delivery: Delivery): Promise<number> {
    const { runId, jobId, value } = this;
    const { links } = this.access;
    const { keys } = links;
    const { isLast, stopsRun, mayBeRefused } = delivery;
    const terms = [jobId, value, Number(isLast), keys.signals, stopsRun ? runId : '', Number(mayBeRefused)];
    return links.toCarry(size).run('report', [keys.run(runId), keys.inbox(runId)], ...terms, ...entries);
  }

  #holdUntil(lockEnd: number): void {
    if (lockEnd - FENCE_MARGIN_MS <= this.#fenceAt || this.#hasEnded) return;
    this.#fenceAt = lockEnd - FENCE_MARGIN_MS;
    this.#cancelFence?.();
    this.#cancelFence = clock.after(this.#fenceAt - clock.now(), () => this.end());
  }
}
