import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { systemClock as clock } from '../../support/clock.js';
import { adapterFor, type WireAdapter } from '../adapters/index.js';
import type { JobQueue } from '../bullmq-internals.js';
import type { Links } from '../redis/links.js';
import { LOCK_MS } from '../wire.js';

export const HOST_NAME = `${hostname()}:${process.pid}`;

/** A claim ends this long before its lock runs out, so that its task is dead before the client can start it elsewhere. */
const MARGIN_MS = 500;
/** Locks are renewed this often, so that an outage begins with nearly the whole lock left. */
const RENEW_MS = 700;

/** What the parts of a host share. */
export interface HostAccess {
  hostId: string;
  links: Links;
  queue: JobQueue;
}

/** What a host learns of a run when it claims one of its batches. */
export interface ClaimInfo {
  /** If not, the host only hands the batch back. */
  mayStart: boolean;
  /** The oldest version of the wire that can read the run. */
  neededVersion: number;
  /** How to talk to the run's client. */
  adapter: WireAdapter;
}

/** A host's sole right to run one batch and report on it. It lasts as long as BullMQ's lock on the job. */
export class Claim {
  /** What the run's hash holds for the batch while the claim stands. */
  readonly value: string;
  /** Resolves when the batch is no longer this host's, and its client may give the tasks to another. */
  readonly ended: Promise<void>;
  #onEnded!: () => void;
  #hasEnded = false;
  #endsAt = -Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(
    readonly access: HostAccess,
    readonly runId: string,
    readonly jobId: string,
    private readonly token: string,
  ) {
    this.value = `${token} ${randomUUID()} ${HOST_NAME}`;
    this.ended = new Promise((resolve) => (this.#onEnded = resolve));
  }

  get batchNumber(): number {
    return Number(this.jobId.slice(this.runId.length + 1));
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** Gives nothing if the batch has been claimed or withdrawn, or if its client has gone silent. */
  async take(): Promise<ClaimInfo | undefined> {
    const { links, queue, hostId } = this.access;
    const askedAt = clock.now();
    const answer = await links.control.run<[number, number, number, number] | null>(
      'claim',
      [links.keys.run(this.runId), queue.keysOf(this.jobId).lock],
      ...[this.jobId, this.value, hostId],
    );
    if (!answer) return undefined;
    const [lockMs, isStopped, neededVersion, clientVersion] = answer;
    // Redis may have measured `lockMs` at any moment since it was asked. If an outage has delayed the answer for so long
    // that the lock may be over, no task must start, and the claim serves only to hand the batch back.
    const isLate = askedAt + lockMs - MARGIN_MS <= clock.now();
    this.#holdUntil((isLate ? clock.now() : askedAt) + lockMs);
    return { mayStart: !isStopped && !isLate, neededVersion, adapter: adapterFor(clientVersion) };
  }

  async renew(): Promise<void> {
    const askedAt = clock.now();
    if (askedAt + LOCK_MS - MARGIN_MS - this.#endsAt < RENEW_MS) return;
    if (await this.access.queue.extendLock(this.jobId, this.token, LOCK_MS))
      this.#holdUntil(askedAt + LOCK_MS);
    else this.end();
  }

  end(): void {
    this.#hasEnded = true;
    this.#cancelTimer?.();
    this.#onEnded();
  }

  #holdUntil(lockEnd: number): void {
    if (lockEnd - MARGIN_MS <= this.#endsAt || this.#hasEnded) return;
    this.#endsAt = lockEnd - MARGIN_MS;
    this.#cancelTimer?.();
    this.#cancelTimer = clock.after(this.#endsAt - clock.now(), () => this.end());
  }
}
