import { randomUUID } from 'node:crypto';
import { readValue } from '../../codec/read-value.js';
import type { WorkerStartError } from '../../errors.js';
import type { Warn } from '../../executor/warnings.js';
import type { EncodedTasks } from '../../protocol/tasks.js';
import { systemClock } from '../../support/clock.js';
import type { Address } from '../address.js';
import { JobQueue } from '../bullmq-internals.js';
import type { Link } from '../link.js';
import { Links } from '../links.js';
import { BEAT_MS, type HostReport, type HostStatus, Keys, LOCK_MS, type RemoteRunSpec } from '../wire.js';
import { Outbox, type RunAccess } from './outbox.js';
import { type Health, ServerWatch } from './server-watch.js';

/** How long a run that is ending waits for Redis, once no host has work of it. */
const PARTING_MS = 2000;

export interface Endpoint {
  address: Address;
  queue: string;
  startTimeoutMs: number;
}

/** `lost`: its host went silent. `dropped`: its job ended unclaimed. `back`: the client has withdrawn it. */
export type Mail = HostReport | 'lost' | 'dropped' | 'back';

export interface MailListener {
  received(jobId: string, mail: Mail): void;
  /** The mail that came together has all been given. No more is read until a promise resolves. */
  caughtUp(): Promise<unknown> | undefined;
  beat(hosts: HostStatus[], claimedCount: number): void;
  cannotContinue(error: WorkerStartError): void;
}

/** One run's dealings with Redis: begins it, reads its inbox, keeps it alive and clears it away. */
export class Mailbox {
  readonly server: ServerWatch;
  readonly #access: RunAccess;
  readonly #link: Link;
  /** Blocks on the inbox, so it can do nothing else. */
  readonly #reader: Link;
  readonly #outbox: Outbox;
  #hasBegun = false;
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
    warn: Warn,
    private readonly listener: MailListener,
  ) {
    const links = new Links(endpoint.address);
    this.#link = links.control;
    this.#reader = links.openReader();
    const queue = new JobQueue(endpoint.queue, links.control);
    this.#access = { runId: randomUUID(), links, keys: new Keys(endpoint.queue), queue, guard: this.#guard };
    this.#outbox = new Outbox(this.#access, spec);
    this.server = new ServerWatch(warn);
    this.#guard(this.#keepAlive());
  }

  /** Call it only after the first beat. */
  send(groups: readonly EncodedTasks[], version: number): string {
    return this.#outbox.send(groups, version);
  }

  forget(jobId: string): void {
    this.#outbox.forget(jobId);
  }

  /** Every batch that is out ends, once the task that it is running has. */
  recall(): void {
    if (this.#hasBegun) this.#guard(this.#withdraw(false));
  }

  /** Stops the run everywhere, waits for the batches that hosts hold, and leaves nothing in Redis if it can. */
  async close(): Promise<void> {
    this.#isParting = true;
    try {
      // After a lock's time without Redis, the hosts have stopped by themselves.
      const patienceMs = this.#outbox.outIds.length > 0 && !this.#isBroken ? LOCK_MS : PARTING_MS;
      if (this.#hasBegun && (await this.#link.within(patienceMs, this.#withdraw(true)))) {
        await this.#awaitHosts();
        await this.#link.within(PARTING_MS, this.#clear());
      }
    } catch {
      // What is left expires.
    }
    this.#access.queue.close();
    await this.#access.links.close();
  }

  #withdraw(isForGood: boolean): Promise<void> {
    for (const jobId of this.#outbox.takeUnoffered()) this.listener.received(jobId, 'back');
    return this.#outbox.withdraw(isForGood);
  }

  /** Waits for the last reports, for BullMQ to complete their jobs just after, and for the teardowns. */
  async #awaitHosts(): Promise<void> {
    const { now } = systemClock;
    const outbox = this.#outbox;
    const isUnfinished = (): boolean => outbox.outIds.length + outbox.endedIds.length > 0 || this.#isEngaged;
    for (let round = 0, deadline = Infinity; !this.#isBroken && now() < deadline; round++) {
      if (round > 0 && !isUnfinished()) return;
      if (outbox.outIds.length === 0) deadline = Math.min(deadline, now() + LOCK_MS);
      const beat = new Promise<void>((resolve) => (this.#afterBeat = resolve));
      this.#hurry?.();
      if (!(await this.#link.within(LOCK_MS, beat))) return;
      await this.#link.pause(Math.min(round, 50));
    }
  }

  async #clear(): Promise<void> {
    const { runId, keys, queue } = this.#access;
    await Promise.all([
      this.#link.patiently(() => this.#link.redis.del(keys.run(runId), keys.inbox(runId))),
      ...[...this.#outbox.outIds, ...this.#outbox.endedIds].map((jobId) => queue.remove(jobId)),
    ]);
    await queue.clearEvents();
  }

  async #keepAlive(): Promise<void> {
    const { runId, links, keys, queue } = this.#access;
    const { startTimeoutMs } = this.endpoint;
    await links.reach(startTimeoutMs, async () => {
      await queue.check();
      if (this.#isParting) return;
      this.#hasBegun = true;
      await this.#link.run('begin', [keys.run(runId)]);
    });
    if (!this.#hasBegun) return;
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
    const { runId, keys, queue } = this.#access;
    const { addedIds, endedIds, offeredCount } = this.#outbox;
    const counts = { beat: number - 1, offered: offeredCount, mailed: this.#mailCount };
    const jobKeys = [
      ...addedIds.map((jobId) => queue.keysOf(jobId)).flatMap(({ job, lock }) => [job, lock]),
      ...endedIds.map((jobId) => queue.keysOf(jobId).job),
    ];
    const [health, run] = await this.#link.run<[Health, [Buffer[], number, Buffer[], number]?]>(
      'clientBeat',
      [keys.run(runId), keys.inbox(runId), keys.hosts, ...jobKeys],
      ...[counts, addedIds, endedIds].map((value) => JSON.stringify(value)),
    );
    this.server.note(health);
    if (!run) throw this.server.runLost();
    const [hosts, claimedCount, left, engagedCount] = run;
    this.#isEngaged = engagedCount > 0;
    this.listener.beat(
      hosts.map((status) => JSON.parse(String(status)) as HostStatus),
      claimedCount,
    );
    await this.#outbox.tidy(endedIds, new Set(left.map(String)));
  }

  async #read(): Promise<void> {
    const { runId, keys } = this.#access;
    const [reader, inbox] = [this.#reader, keys.inbox(runId)];
    for (let last = '0'; ;) {
      const answer = await reader.patiently(() =>
        reader.redis.xreadBuffer('COUNT', 64, 'BLOCK', 0, 'STREAMS', inbox, last),
      );
      if (this.#link.isClosed) return;
      const entries = answer?.[0]?.[1] ?? [];
      for (const [id, [jobId, body = Buffer.alloc(0)]] of entries) {
        last = String(id);
        this.#mailCount++;
        // No report is as short as the longest of the words.
        this.listener.received(String(jobId), (body.length < 8 ? String(body) : readValue(body)) as Mail);
      }
      if (entries.length > 0)
        this.#guard(this.#link.run('discard', [keys.run(runId), inbox], ...entries.map(([id]) => id)));
      await this.listener.caughtUp();
    }
  }

  readonly #guard = (work: Promise<unknown>): void => {
    work.catch((error: unknown) => {
      this.#isBroken = true;
      this.#afterBeat?.();
      if (!this.#isParting) this.listener.cannotContinue(this.#link.failure(error));
    });
  };
}
