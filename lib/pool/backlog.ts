import PQueue from 'p-queue';
import type { Job } from './job.js';

/**
 * Whose turn it is on a worker: the highest priority first, otherwise first in, first out.
 * A job stands in line once, and goes to the back after each batch, so a long run starves nobody.
 */
export class Backlog {
  // It stays paused, and is let go for one entry whenever a worker is free.
  readonly #queue = new PQueue({ autoStart: false });
  readonly #onEntry: () => void;
  /** A job that is alone in line is kept out of the queue, whose entries cost microseconds. */
  #alone: Job | undefined;
  #called: Job | undefined;
  /** The queue holds these and not the jobs, so that one that leaves takes its task along. */
  readonly #places = new Map<Job, { job: Job | undefined }>();

  constructor(onEntry: () => void) {
    this.#onEntry = onEntry;
  }

  get isEmpty(): boolean {
    return !this.#alone && this.#queue.size === 0;
  }

  /** Puts `job` in line, if it has tasks for one more worker, as soon as its quota has room. */
  join(job: Job): void {
    if (job.isInLine || !job.wantsTurn) return;
    job.isInLine = true;
    job.terms.quota.request(() => {
      if (this.isEmpty) {
        this.#alone = job;
      } else {
        if (this.#alone) this.#enqueue(this.#alone);
        this.#alone = undefined;
        this.#enqueue(job);
      }
      this.#onEntry();
    });
  }

  leave(job: Job): void {
    const place = this.#places.get(job);
    if (!place) return;
    place.job = undefined;
    this.#places.delete(job);
    job.terms.quota.release();
  }

  /** The job whose turn it is. It holds a place in its quota, which the caller must release. */
  next(): Job | undefined {
    while (!this.isEmpty) {
      const job = this.#dequeue();
      if (!job) continue;
      this.#places.delete(job);
      job.isInLine = false;
      if (job.wantsTurn && !job.terms.quota.isExceeded) return job;
      job.terms.quota.release();
      this.join(job);
    }
    return undefined;
  }

  #enqueue(job: Job): void {
    const place = { job };
    this.#places.set(job, place);
    const call = (): void => {
      this.#queue.pause();
      this.#called = place.job;
    };
    void this.#queue.add(call, { priority: job.priority });
  }

  #dequeue(): Job | undefined {
    if (!this.#alone) this.#queue.start();
    const job = this.#alone ?? this.#called;
    this.#alone = this.#called = undefined;
    return job;
  }
}
