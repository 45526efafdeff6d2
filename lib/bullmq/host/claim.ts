import { randomUUID } from 'node:crypto';
import { systemClock as clock } from '../../support/clock.js';
import type { JobQueue } from '../bullmq-internals.js';
import type { Links } from '../links.js';
import { type Keys, LOCK_MS } from '../wire.js';

/** A host kills a task this long before its lock runs out. */
const FENCE_MARGIN_MS = 500;
/** Often, so that an outage begins with nearly the whole lock left. */
const RENEW_MS = 700;
const MAX_UNREAD_REPORTS = 32;
const READ_POLL_MS = 50;

/** A host's way to its queue. */
export interface HostAccess {
  hostId: string;
  links: Links;
  keys: Keys;
  queue: JobQueue;
}

export interface Delivery {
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
  #version = 1;
  #sizes = { spec: 0, tasks: 0 };
  #fenceAt = -Infinity;
  #cancelFence: (() => void) | undefined;

  constructor(
    private readonly access: HostAccess,
    readonly runId: string,
    readonly jobId: string,
    private readonly token: string,
  ) {
    this.value = `${token} ${randomUUID()}`;
    this.ended = new Promise((resolve) => (this.#onEnded = resolve));
  }

  /** Of the wire that the run's client speaks. */
  get version(): number {
    return this.#version;
  }

  get batchNumber(): number {
    return Number(this.jobId.slice(this.runId.length + 1));
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Gives nothing if the batch is not to be had. */
  async take(): Promise<{ mayStart: boolean } | undefined> {
    const { links, keys, queue, hostId } = this.access;
    const askedAt = clock.now();
    const answer = await links.control.run<[number, number, number, number, number] | null>(
      'claim',
      [keys.run(this.runId), queue.keysOf(this.jobId).lock],
      ...[this.jobId, this.value, hostId],
    );
    if (!answer) return undefined;
    const [lockMs, isStopped, version, spec, tasks] = answer;
    this.#version = version;
    this.#sizes = { spec, tasks };
    // An answer that was held up by an outage makes the lock look shorter than it is.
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
  fetch(part: 'spec' | 'tasks'): Promise<Buffer | null> {
    const { links, keys } = this.access;
    const fields = { spec: this.#version === 1 ? 'terms' : 'spec', tasks: `tasks ${this.jobId}` };
    const link = links.toCarry(this.#sizes[part]);
    return link.patiently(() => link.redis.hgetBuffer(keys.run(this.runId), fields[part]));
  }

  /** Gives false if the claim is gone, and throws if Redis refuses. */
  async deliver(report: Buffer, { isLast, stopsRun, mayBeRefused }: Delivery): Promise<boolean> {
    const { links, keys } = this.access;
    const signal = stopsRun ? this.runId : '';
    const unreadCount = await links
      .toCarry(report.length)
      .run<number>(
        'report',
        [keys.run(this.runId), keys.inbox(this.runId)],
        ...[this.jobId, this.value, report, Number(isLast), keys.signals, signal, Number(mayBeRefused)],
      );
    return unreadCount > 0;
  }

  /** Resolves once the client has nearly caught up with the run's reports. */
  async untilRead(): Promise<void> {
    const { control } = this.access.links;
    const inbox = this.access.keys.inbox(this.runId);
    while (
      !this.#hasEnded &&
      (await control.patiently(() => control.redis.xlen(inbox))) > MAX_UNREAD_REPORTS
    ) {
      await control.pause(READ_POLL_MS);
    }
  }

  end(): void {
    this.#hasEnded = true;
    this.#cancelFence?.();
    this.#onEnded();
  }

  #holdUntil(lockEnd: number): void {
    if (lockEnd - FENCE_MARGIN_MS <= this.#fenceAt || this.#hasEnded) return;
    this.#fenceAt = lockEnd - FENCE_MARGIN_MS;
    this.#cancelFence?.();
    this.#cancelFence = clock.after(this.#fenceAt - clock.now(), () => this.end());
  }
}
