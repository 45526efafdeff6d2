import { randomUUID } from 'node:crypto';
import type { Queue } from 'bullmq';
import { WorkerStartError } from '../errors.js';
import { bullmq } from './peers.js';
import type { Link } from './redis/link.js';
import type { Links } from './redis/links.js';
import { EXPIRY_MS, type JobData } from './wire.js';

// All that this library knows of BullMQ beyond its public calls:
// - A job is a hash under `toKey(id)`. It gets an expiry, so that a killed client leaves nothing for good.
// - Its lock is that key with `:lock` added, and holds the token. Scripts read it, to decide in one step.
// - Its field `processedOn` is set once a worker has taken it.
// - The hash `meta` has the field `paused` while the queue is paused.
// - A removed job's id stays in the set `stalled` until a host next looks there.
// - A worker waits for jobs on a `duplicate` of its connection, and can open that again after it has been closed.

const CHECK_TRIES = 3;
let isChecked = false;

export interface JobKeys {
  job: string;
  lock: string;
}

/** BullMQ's queue on one link, with the few things for which it has no call. */
export class JobQueue {
  readonly #link: Link;
  #made: Queue<JobData> | undefined;

  /** Use it only once `links` has reached Redis, which settles the names of the keys. */
  constructor(private readonly links: Links) {
    this.#link = links.control;
  }

  get settingsKey(): string {
    return this.#queue.toKey('meta');
  }

  keysOf(jobId: string): JobKeys {
    const job = this.#queue.toKey(jobId);
    return { job, lock: `${job}:lock` };
  }

  /** Throws unless the installed BullMQ finds a job and a lock that were made by the rules above. */
  async check(): Promise<void> {
    // A failover can undo what one try has written.
    for (let tries = 0; !isChecked && tries < CHECK_TRIES; tries++)
      isChecked = await this.#link.withRetry(() => this.#probe());
    if (isChecked) return;
    throw new WorkerStartError(
      'The installed BullMQ keeps its jobs or locks in another way than fork-reactor expects. ' +
        'Install one that it is tested with (npm install bullmq@6.7), or upgrade fork-reactor.',
    );
  }

  async add(jobId: string, data: JobData): Promise<void> {
    const link = this.#link;
    await link.withRetry(() =>
      this.#queue.add('batch', data, { jobId, removeOnComplete: true, removeOnFail: true }),
    );
    await link.withRetry(() => link.redis.pexpire(this.keysOf(jobId).job, EXPIRY_MS));
  }

  /** Gives false if the lock is no longer held with this token. */
  async extendLock(jobId: string, token: string, ms: number): Promise<boolean> {
    const job = new bullmq.Job(this.#queue, 'batch', undefined, {}, jobId);
    return (await this.#link.withRetry(() => job.extendLock(token, ms))) === 1;
  }

  /** Gives false while the job is locked. */
  remove(jobId: string): Promise<boolean> {
    return this.#link.withRetry(async () => {
      if (!(await this.#queue.remove(jobId))) return false;
      await this.#link.redis.srem(this.#queue.toKey('stalled'), jobId);
      return true;
    });
  }

  async clearEvents(): Promise<void> {
    await this.#queue.trimEvents(0);
  }

  close(): void {
    this.#made?.close().catch(() => undefined);
  }

  get #queue(): Queue<JobData> {
    const { queue, prefix } = this.links.keys;
    return (this.#made ??= new bullmq.Queue<JobData>(queue, {
      connection: this.#link.redis,
      prefix,
      // BullMQ's check of Redis also prints advice on its settings. A host shows that already, and a client should not.
      skipVersionCheck: true,
      // Nothing reads BullMQ's events, so it need keep none.
      streams: { events: { maxLen: 0 } },
    }).on('error', () => undefined));
  }

  async #probe(): Promise<boolean> {
    const jobId = `check-${randomUUID()}`;
    const keys = this.keysOf(jobId);
    await this.#link.run('makeProbe', [keys.job, keys.lock], jobId);
    const [job, isLocked] = await Promise.all([
      this.#queue.getJob(jobId),
      this.extendLock(jobId, jobId, EXPIRY_MS),
    ]);
    await this.#link.redis.del(keys.job, keys.lock);
    return job?.name === jobId && isLocked;
  }
}
