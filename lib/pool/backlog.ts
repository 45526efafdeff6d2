import type PQueue from 'p-queue';
import { WorkerStartError } from '../errors.js';
import { summarize } from '../protocol/thrown.js';
import type { Job } from './job.js';

/** The queue holds places and not jobs, so that a job that leaves takes its task along. */
interface Place {
  job: Job | undefined;
}

/**
 * Whose turn it is on a worker: the highest priority first, otherwise first in, first out.
 * A job stands in line once, and goes to the back after each batch, so a long run starves nobody.
 */
export class Backlog {
  /** In the order of joining. */
  readonly #places = new Map<Job, Place>();
  /** Made when two jobs first meet in line. It stays paused, and is let go for one entry at a time. */
  #queue: PQueue | 'absent' | 'loading' = 'absent';
  /** A job that is alone in line is kept out of the queue, whose entries cost microseconds. */
  #alone: Job | undefined;
  #called: Job | undefined;

  constructor(
    private readonly loadQueue: () => Promise<typeof PQueue>,
    private readonly onEntry: () => void,
  ) {}

  /** Puts `job` in line, if it has tasks for one more worker, as soon as its quota has room. */
  join(job: Job): void {
    if (job.isInLine || !job.wantsTurn) return;
    job.isInLine = true;
    job.terms.quota.request(() => {
      if (!this.#alone && this.#places.size === 0) {
        this.#alone = job;
      } else {
        if (this.#alone) this.#line(this.#alone);
        this.#alone = undefined;
        this.#line(job);
      }
      this.onEntry();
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
    for (let job = this.#dequeue(); job; job = this.#dequeue()) {
      job.isInLine = false;
      if (job.wantsTurn && !job.terms.quota.isExceeded) return job;
      job.terms.quota.release();
      this.join(job);
    }
    return undefined;
  }

  #line(job: Job): void {
    const place = { job };
    this.#places.set(job, place);
    if (typeof this.#queue === 'object') this.#enqueue(this.#queue, place);
    else if (this.#queue === 'absent') void this.#createQueue();
  }

  async #createQueue(): Promise<void> {
    this.#queue = 'loading';
    try {
      const queue = (this.#queue = new (await this.loadQueue())({ autoStart: false }));
      for (const place of this.#places.values()) this.#enqueue(queue, place);
    } catch (cause) {
      this.#queue = 'absent';
      const message = `Cannot queue work for a worker: ${summarize(cause)}`;
      for (const job of [...this.#places.keys()]) job.break(new WorkerStartError(message, { cause }));
    }
    this.onEntry();
  }

  #enqueue(queue: PQueue, place: Place): void {
    const call = (): void => {
      queue.pause();
      this.#called = place.job;
    };
    void queue.add(call, { priority: place.job?.priority });
  }

  #dequeue(): Job | undefined {
    const queue = this.#queue;
    while (!this.#alone && !this.#called && typeof queue === 'object' && queue.size > 0) queue.start();
    const job = this.#alone ?? this.#called;
    if (this.#called) this.#places.delete(this.#called);
    this.#alone = this.#called = undefined;
    return job;
  }
}
