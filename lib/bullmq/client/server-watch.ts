import { WorkerStartError } from '../../errors.js';
import type { Warn } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { MEMORY_REMEDY } from '../redis/replies.js';
import { EXPIRY_MS, LOCK_MS } from '../wire.js';

/** A full Redis renews no lock, so the run ends before its batches would look lost. */
const MAX_FULL_MS = 10_000;
const EVICTION_REMEDY = 'Set "maxmemory-policy" to noeviction, and raise "maxmemory".';
const AGAIN = 'Run the job again; with a checkpoint it goes on where it was.';

export type Health = [serverId: string, evictedCount: number, isFull: number];

/** Follows what a run's beats say about Redis itself, so that a loss can be put down to its cause. */
export class ServerWatch {
  #last: { serverId: string; evictedCount: number } | undefined;
  #hasEvicted = false;
  #fullSince: number | undefined;

  constructor(private readonly warn: Warn) {}

  /** A sentence for the error of a lost task, if Redis itself may have dropped the host's lock. */
  get lossHint(): string {
    return this.#hasEvicted
      ? `. Redis has been evicting keys, which may have included the host's lock. ${EVICTION_REMEDY}`
      : '';
  }

  /** Throws once Redis has been full for too long. */
  note([serverId, evictedCount, isFull]: Health): void {
    if (serverId !== this.#last?.serverId) this.#hasEvicted = false;
    else this.#hasEvicted ||= evictedCount > this.#last.evictedCount;
    this.#last = { serverId, evictedCount };
    if (!serverId) {
      const message =
        'Redis does not tell scripts its run_id, so a restart of it could go unnoticed and repeat tasks. Allow INFO in scripts.';
      this.warn({ cause: 'run_id', message });
    }
    const now = systemClock.now();
    this.#fullSince = isFull ? (this.#fullSince ?? now) : undefined;
    if (now - (this.#fullSince ?? now) > MAX_FULL_MS) {
      throw new WorkerStartError(
        `Redis has been out of memory for ${MAX_FULL_MS / 1000} s. ${MEMORY_REMEDY}`,
      );
    }
  }

  runLost(): WorkerStartError {
    const cause = this.#hasEvicted
      ? `it was short of memory and evicted keys. ${EVICTION_REMEDY}`
      : `it was restarted or replaced without all its data, or this process was cut off for ${LOCK_MS / 1000} s or blocked for ${EXPIRY_MS / 1000} s.`;
    return new WorkerStartError(`Redis has lost this run: ${cause} ${AGAIN}`);
  }
}
