import { randomUUID } from 'node:crypto';
import type { Queue } from 'bullmq';
import { readValue } from '../../codec/read-value.js';
import { encodeValue } from '../../codec/write-value.js';
import { WorkerStartError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import { type Address, Link } from '../link.js';
import { bullmq } from '../peers.js';
import {
  BEAT_MS,
  EXPIRY_MS,
  type HostReport,
  type HostStatus,
  type JobData,
  Keys,
  LOCK_MS,
  type RemoteRunSpec,
} from '../wire.js';

/** How long a run that is ending waits for Redis, once no host has work of it. */
const PARTING_MS = 2000;

export interface Endpoint {
  address: Address;
  queue: string;
  startTimeoutMs: number;
}

export interface MailListener {
  /** `lost`: its host went silent. `dropped`: it will never be claimed. */
  received(jobId: string, mail: HostReport | 'lost' | 'dropped'): void;
  /** The mail that came together has all been given. */
  caughtUp(): void;
  beat(hosts: HostStatus[], claimedCount: number): void;
  cannotContinue(error: WorkerStartError): void;
}

/** One run's dealings with Redis: sends its batches, reads its inbox, keeps it alive and clears it away. */
export class Mailbox {
  readonly #runId = randomUUID();
  readonly #keys: Keys;
  readonly #link: Link;
  /** Blocks on the inbox, so it can do nothing else. */
  readonly #reader: Link;
  #queue: Queue<JobData> | undefined;
  /** The jobs that are out, and whether BullMQ has each yet. */
  readonly #out = new Map<string, boolean>();
  /** Jobs that have ended, which BullMQ may still hold. */
  readonly #ended = new Set<string>();
  #batchCount = 0;
  #mailCount = 0;
  /** Whether a host has yet to tear down. */
  #isEngaged = true;
  #isParting = false;
  #isBroken = false;
  /** Ends the wait between two beats. */
  #hurry: (() => void) | undefined;
  #afterBeat: (() => void) | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    spec: RemoteRunSpec,
    private readonly listener: MailListener,
  ) {
    this.#keys = new Keys(endpoint.queue);
    this.#link = new Link(endpoint.address);
    this.#reader = new Link(endpoint.address);
    this.#guard(this.#keepAlive(spec));
  }

  /** Gives the id of the batch's job. */
  send(tasks: Buffer): string {
    const number = ++this.#batchCount;
    const jobId = `${this.#runId}-${number}`;
    this.#out.set(jobId, false);
    const add = async (): Promise<void> => {
      const data = { runId: this.#runId, tasks: tasks.toString('base64') };
      await this.#queue?.add('batch', data, { jobId, removeOnComplete: true, removeOnFail: true });
      if (this.#out.has(jobId)) this.#out.set(jobId, true);
      await this.#link.redis.pexpire(this.#keys.jobs + jobId, EXPIRY_MS);
    };
    this.#guard(this.#link.run('offer', this.#keys.run(this.#runId), jobId, number));
    this.#guard(add());
    return jobId;
  }

  forget(jobId: string): void {
    if (this.#out.delete(jobId)) this.#ended.add(jobId);
  }

  /** Stops the run everywhere, waits for the batches that hosts hold, and leaves nothing in Redis if it can. */
  async close(): Promise<void> {
    this.#isParting = true;
    try {
      // After a lock's time without Redis, the hosts have stopped by themselves.
      const patienceMs = this.#out.size > 0 && !this.#isBroken ? LOCK_MS : PARTING_MS;
      if (this.#queue && (await this.#link.within(patienceMs, this.#withdraw()))) {
        await this.#awaitHosts();
        await this.#link.within(PARTING_MS, this.#clear());
      }
    } catch {
      // What is left expires.
    }
    this.#queue?.close().catch(() => undefined);
    await Promise.all([this.#link.close(), this.#reader.close()]);
  }

  async #withdraw(): Promise<void> {
    const [run, ids] = [this.#keys.run(this.#runId), JSON.stringify([...this.#out.keys()])];
    const withdrawn = await this.#link.run<Buffer[]>('stop', run, this.#keys.signals, this.#runId, ids);
    for (const jobId of withdrawn) this.listener.received(String(jobId), 'dropped');
  }

  /** Waits for the last reports, for BullMQ to complete their jobs just after, and for the teardowns. */
  async #awaitHosts(): Promise<void> {
    const { now } = systemClock;
    const isUnfinished = (): boolean => this.#out.size > 0 || this.#ended.size > 0 || this.#isEngaged;
    for (let round = 0, deadline = Infinity; !this.#isBroken && now() < deadline; round++) {
      if (round > 0 && !isUnfinished()) return;
      if (this.#out.size === 0) deadline = Math.min(deadline, now() + LOCK_MS);
      const beat = new Promise<void>((resolve) => (this.#afterBeat = resolve));
      this.#hurry?.();
      if (!(await this.#link.within(LOCK_MS, beat))) return;
      await new Promise<void>((resolve) => systemClock.after(Math.min(round, 50), resolve));
    }
  }

  async #clear(): Promise<void> {
    const { redis } = this.#link;
    const keys = this.#keys;
    await Promise.all([
      redis.del(keys.run(this.#runId), keys.inbox(this.#runId)),
      ...[...this.#out.keys(), ...this.#ended].map((jobId) => this.#remove(jobId)),
    ]);
    await redis.xtrim(`${keys.jobs}events`, 'MAXLEN', 0);
  }

  async #keepAlive(spec: RemoteRunSpec): Promise<void> {
    const { queue, startTimeoutMs } = this.endpoint;
    await this.#link.reach(startTimeoutMs);
    if (this.#isParting) return;
    // Nothing reads BullMQ's events, so it need keep none.
    this.#queue = new bullmq.Queue<JobData>(queue, {
      connection: this.#link.redis,
      // The check also prints advice on Redis's settings, which is for the hosts to show.
      skipVersionCheck: true,
      streams: { events: { maxLen: 0 } },
    });
    this.#queue.on('error', () => undefined);
    this.#guard(this.#link.run('begin', this.#keys.run(this.#runId), encodeValue(spec), EXPIRY_MS));
    this.#guard(this.#read());

    const patienceMs = Math.max(startTimeoutMs, LOCK_MS);
    for (let beat = 1; !this.#link.isClosed; beat++) {
      const woken = new Promise<void>((resolve) => (this.#hurry = resolve));
      const answered = await this.#link.within(patienceMs, this.#beat(beat));
      if (!answered) throw this.#link.unreachable(patienceMs);
      this.#afterBeat?.();
      await this.#link.within(BEAT_MS, woken);
    }
  }

  async #beat(number: number): Promise<void> {
    const keys = this.#keys;
    const out = [...this.#out].flatMap(([jobId, isAdded]) => (isAdded ? [jobId] : []));
    const ended = [...this.#ended];
    const counts = { beat: number - 1, offered: this.#batchCount, mailed: this.#mailCount };
    const answer = await this.#link.run<[Buffer[], number, Buffer[], number] | null>(
      'clientBeat',
      ...[keys.run(this.#runId), keys.inbox(this.#runId), keys.hosts, keys.jobs],
      ...[counts, out, ended].map((value) => JSON.stringify(value)),
    );
    if (!answer) {
      throw new WorkerStartError(
        `Redis has lost this run: it was restarted without all its data, or this process was silent for ${EXPIRY_MS / 1000} s. ` +
          'Run the job again; with a checkpoint it goes on where it was.',
      );
    }
    const [hosts, claimedCount, left, engagedCount] = answer;
    this.#isEngaged = engagedCount > 0;
    this.listener.beat(
      hosts.map((status) => JSON.parse(String(status)) as HostStatus),
      claimedCount,
    );
    const lingering = new Set(left.map(String));
    await Promise.all(
      ended.map(async (jobId) => {
        if (!lingering.has(jobId) || (await this.#remove(jobId))) this.#ended.delete(jobId);
      }),
    );
  }

  /** Gives false while the job is locked. */
  async #remove(jobId: string): Promise<boolean> {
    if (!(await this.#queue?.remove(jobId))) return false;
    // BullMQ would leave its id here until a host next looks for stalled jobs.
    await this.#link.redis.srem(`${this.#keys.jobs}stalled`, jobId);
    return true;
  }

  async #read(): Promise<void> {
    const inbox = this.#keys.inbox(this.#runId);
    for (let last = '0'; ;) {
      const answer = await this.#reader.redis.xreadBuffer('COUNT', 64, 'BLOCK', 0, 'STREAMS', inbox, last);
      if (this.#link.isClosed) return;
      const entries = answer?.[0]?.[1] ?? [];
      for (const [id, [jobId, body = Buffer.alloc(0)]] of entries) {
        last = String(id);
        this.#mailCount++;
        const word = body.length < 8 ? String(body) : '';
        this.listener.received(
          String(jobId),
          word === 'lost' || word === 'dropped' ? word : (readValue(body) as HostReport),
        );
      }
      this.listener.caughtUp();
      if (entries.length > 0) this.#guard(this.#link.redis.xdel(inbox, ...entries.map(([id]) => id)));
    }
  }

  #guard(work: Promise<unknown>): void {
    work.catch((error: unknown) => {
      this.#isBroken = true;
      this.#afterBeat?.();
      if (!this.#isParting)
        this.listener.cannotContinue(error instanceof WorkerStartError ? error : this.#link.failure(error));
    });
  }
}
