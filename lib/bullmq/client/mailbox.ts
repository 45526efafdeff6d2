import { randomUUID } from 'node:crypto';
import type { WorkerStartError } from '../../errors.js';
import type { Warn } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { JobQueue } from '../bullmq-internals.js';
import type { Link } from '../redis/link.js';
import { Links, type QueueAddress } from '../redis/links.js';
import { BEAT_MS, type HostStatus, LOCK_MS, type RemoteRunSpec } from '../wire.js';
import { Inbox, type InboxListener } from './inbox.js';
import { Outbox, type RunAccess } from './outbox.js';
import { type Health, ServerWatch } from './server-watch.js';

/** How long a run that is ending waits for Redis, once none of its batches is out. */
const SHUTDOWN_MS = 2000;
/**
 * The time between beats while hosts drop jobs, as one that is too old for the run does. Only a beat finds a dropped job
 * and has its tasks sent again, so at the usual rate the other hosts would mostly idle.
 */
const QUICK_BEAT_MS = 50;

export interface ClientSettings extends QueueAddress {
  startTimeoutMs: number;
  lostHostRetries: number;
}

/** What a beat has found. */
export interface QueueState {
  /** By id. */
  hosts: Map<string, HostStatus>;
  /** Whether someone has paused the queue in BullMQ, so that no host is given a job. */
  isPaused: boolean;
  /** How many of the run's batches a host has claimed. */
  claimedCount: number;
}

type BeatAnswer = [
  hosts: [id: string, status: string][],
  isPaused: number,
  claimedCount: number,
  droppedCount: number,
  /** Jobs that have ended, but which BullMQ still holds. */
  lingeringIds: string[],
  /** How many hosts have yet to tear the run down. */
  engagedCount: number,
];

export interface MailListener extends InboxListener {
  /** How many tasks the run still wants hosts for, as far as it knows. */
  readonly unfinishedCount: number;
  beat(state: QueueState): void;
  cannotContinue(error: WorkerStartError): void;
}

/** One run's dealings with Redis: begins it, keeps it alive and clears it away. */
export class Mailbox {
  /** Takes batches only after the first beat, since the run does not exist in Redis before that. */
  readonly outbox: Outbox;
  readonly server: ServerWatch;
  readonly #access: RunAccess;
  readonly #link: Link;
  readonly #inbox: Inbox;
  #hasBegun = false;
  /** Whether some host has yet to run the action's `teardown` for this run. */
  #isEngaged = true;
  #isDropping = false;
  #isClosing = false;
  #isBroken = false;
  /** Ends the wait between two beats. */
  #hurry: (() => void) | undefined;
  #afterBeat: (() => void) | undefined;

  constructor(
    private readonly settings: ClientSettings,
    spec: RemoteRunSpec,
    warn: Warn,
    private readonly listener: MailListener,
  ) {
    const links = new Links(settings);
    this.#link = links.control;
    this.#access = { runId: randomUUID(), links, queue: new JobQueue(links), guard: this.#guard };
    this.#inbox = new Inbox(this.#access, listener);
    this.outbox = new Outbox(this.#access, spec);
    this.server = new ServerWatch(warn);
    this.#guard(this.#keepAlive());
  }

  forget(jobId: string): void {
    this.outbox.forget(jobId);
    this.#inbox.forget(jobId);
  }

  /** For a pause. Hosts finish the tasks that they are running, and hand back the rest of their batches. */
  recall(): void {
    if (this.#hasBegun) this.#guard(this.#withdraw(false));
  }

  /** Stops the run everywhere, waits for the batches that hosts hold, and leaves nothing in Redis if it can. */
  async close(): Promise<void> {
    this.#isClosing = true;
    try {
      // Hosts that cannot reach Redis kill their tasks when their locks run out, so waiting longer would gain nothing.
      const maxWaitMs = this.outbox.outIds.length > 0 && !this.#isBroken ? LOCK_MS : SHUTDOWN_MS;
      if (this.#hasBegun && (await this.#link.within(maxWaitMs, this.#withdraw(true)))) {
        await this.#awaitHosts();
        await this.#link.within(SHUTDOWN_MS, this.#clear());
      }
    } catch {
      // The run's keys that could not be deleted expire by themselves.
    }
    this.#access.queue.close();
    await this.#access.links.close();
  }

  #withdraw(isForGood: boolean): Promise<void> {
    for (const jobId of this.outbox.takeUnoffered()) this.listener.received(jobId, { kind: 'back' });
    return this.outbox.withdraw(isForGood);
  }

  /** Beats quickly until all batches have ended, BullMQ has let go of their jobs, and every host has run `teardown`. */
  async #awaitHosts(): Promise<void> {
    const { now } = systemClock;
    const outbox = this.outbox;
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
    const { runId, links, queue } = this.#access;
    const [link, { keys }] = [this.#link, links];
    await Promise.all([
      // The run's hash goes first, since a beat that still finds it would put the run back into `keys.runs`.
      link
        .withRetry(() => link.redis.del(keys.run(runId), keys.inbox(runId)))
        .then(() => link.withRetry(() => link.redis.hdel(keys.runs, runId))),
      ...[...this.outbox.outIds, ...this.outbox.endedIds].map((jobId) => queue.remove(jobId)),
    ]);
    await queue.clearEvents();
  }

  async #keepAlive(): Promise<void> {
    const { runId, links, queue } = this.#access;
    const { startTimeoutMs } = this.settings;
    const [reader, subscriber] = [links.open('reader'), links.open('subscriber')];
    await links.reach(startTimeoutMs, async () => {
      // If Redis refuses this, hosts merely take longer to notice that the client has been killed.
      const subscribing = subscriber.withRetry(() => subscriber.redis.subscribe(links.keys.run(runId)));
      await Promise.all([subscribing.catch(() => undefined), queue.check()]);
      if (this.#isClosing) return;
      this.#hasBegun = true;
      await this.#link.run('begin', [links.keys.run(runId), links.keys.runs]);
    });
    if (!this.#hasBegun) return;
    this.#guard(this.#inbox.read(reader));

    const maxWaitMs = Math.max(startTimeoutMs, LOCK_MS);
    for (let beat = 1; !this.#link.isClosed; beat++) {
      const woken = new Promise<void>((resolve) => (this.#hurry = resolve));
      const answered = await this.#link.within(maxWaitMs, this.#beat(beat));
      if (!answered) throw this.#link.unreachable(maxWaitMs);
      this.#afterBeat?.();
      await this.#link.within(this.#isDropping ? QUICK_BEAT_MS : BEAT_MS, woken);
    }
  }

  async #beat(number: number): Promise<void> {
    const { runId, links, queue } = this.#access;
    const { keys } = links;
    const { addedIds, endedIds, offeredCount } = this.outbox;
    const counts = { beat: number - 1, offered: offeredCount, mailed: this.#inbox.readCount };
    const jobKeys = [
      ...addedIds.map((jobId) => queue.keysOf(jobId)).flatMap(({ job, lock }) => [job, lock]),
      ...endedIds.map((jobId) => queue.keysOf(jobId).job),
    ];
    const [health, answer] = await this.#link.run<[Health, BeatAnswer?]>(
      'clientBeat',
      [keys.run(runId), keys.inbox(runId), keys.hosts, keys.runs, queue.settingsKey, ...jobKeys],
      ...[counts, addedIds, endedIds].map((value) => JSON.stringify(value)),
      runId,
      this.listener.unfinishedCount,
    );
    this.server.note(health);
    if (!answer) throw this.server.runLost();
    const [hosts, isPaused, claimedCount, droppedCount, lingeringIds, engagedCount] = answer;
    this.#isEngaged = engagedCount > 0;
    this.#isDropping = droppedCount > 0;
    this.listener.beat({
      hosts: new Map(hosts.map(([id, status]) => [id, JSON.parse(status) as HostStatus])),
      isPaused: isPaused > 0,
      claimedCount,
    });
    await this.outbox.tidy(endedIds, new Set(lingeringIds));
  }

  readonly #guard = (work: Promise<unknown>): void => {
    work.catch((error: unknown) => {
      this.#isBroken = true;
      this.#afterBeat?.();
      if (!this.#isClosing) this.listener.cannotContinue(this.#access.links.failure(error));
    });
  };
}
