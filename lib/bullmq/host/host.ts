import { randomUUID } from 'node:crypto';
import type { Job, Worker } from 'bullmq';
import { checkNesting } from '../../action.js';
import { workerLimitsOf, type WorkerOptions, workerRules } from '../../executor/options.js';
import { createWarn } from '../../executor/warnings.js';
import { createLocalExecutor, type LocalExecutor } from '../../local/index.js';
import type { ActionRef } from '../../protocol/messages.js';
import { checkOptions, rules } from '../../support/check.js';
import { afterPoll, systemClock } from '../../support/clock.js';
import { JobQueue } from '../bullmq-internals.js';
import { listActions, type QueueOptions, queueRules, REQUIRED } from '../options.js';
import { bullmq } from '../peers.js';
import type { Link } from '../redis/link.js';
import { Links, toQueueAddress } from '../redis/links.js';
import { BEAT_MS, type HostStatus, type JobData, LOCK_MS, PRESENCE_MS, WIRE_VERSION } from '../wire.js';
import { Claim, type HostAccess } from './claim.js';
import { createErrorReporter } from './error-reporter.js';
import { HostedRun } from './hosted-run.js';

export interface HostOptions extends QueueOptions, WorkerOptions {
  /** How many tasks this host runs at once. @defaultValue the CPUs this process may use */
  parallelism?: number | undefined;
  /** Is told of the host's errors with Redis, which it goes on trying to reach. @defaultValue a warning */
  onError?: ((error: Error) => unknown) | undefined;
}

export interface HostCloseOptions {
  /**
   * After this time, the tasks that are still running are killed, and count as lost with their host.
   * @defaultValue Infinity
   */
  timeoutMs?: number | undefined;
}

export interface Host {
  /**
   * Finishes the tasks that are running, hands back the rest, and leaves. It can be repeated, also with a shorter time.
   */
  close(options?: HostCloseOptions): Promise<void>;
}

/** How long a leaving host waits for Redis to take its last reports and its last beat. */
const SHUTDOWN_MS = 3000;
/** The pause after a declined batch. Without it, a broken host would take a run's batches faster than the hosts that can run them. */
const DECLINE_PAUSE_MS = 100;
/** How long a suspect waits for another to finish, before it is left to the other hosts. */
const SUSPECT_WAIT_MS = 250;

const deadlineRule = {
  ...rules.timeout,
  expected: 'a number of milliseconds from 0 up, or Infinity for no limit',
  accepts: (value: unknown) => typeof value === 'number' && value >= 0,
};

/**
 * Serves a queue with this machine's cores, until `close`. Resolves once it is connected.
 *
 * @example
 * import { startHost } from 'fork-reactor/bullmq';
 *
 * const actions = { resize: new URL('./resize.js', import.meta.url) };
 * const host = await startHost({ connection: { url: process.env.REDIS_URL }, queue: 'jobs', actions });
 * process.once('SIGTERM', () => host.close({ timeoutMs: 25_000 }));
 */
export async function startHost(options: HostOptions): Promise<Host> {
  const known = { ...queueRules, parallelism: rules.size, onError: rules.callback, ...workerRules };
  checkOptions('startHost', options, known, REQUIRED);
  checkNesting();
  const host = new QueueHost(options);
  await host.start(workerLimitsOf(options).startTimeoutMs);
  return { close: async (given) => host.close(timeoutOf(given)) };
}

/** `close` can serve as a listener, and is then given something that is not options, such as a signal's name. */
function timeoutOf(given: unknown): number {
  if (typeof given === 'number') {
    const message = `close() ignores the number ${given}. For a deadline, call close({ timeoutMs: ${given} }).`;
    createWarn()({ cause: 'close', message });
  }
  if (Object.prototype.toString.call(given) !== '[object Object]') return Infinity;
  checkOptions('close', given, { timeoutMs: deadlineRule });
  return (given as HostCloseOptions).timeoutMs ?? Infinity;
}

/** A host's life: takes jobs from BullMQ, hands them to their runs, and beats. */
class QueueHost {
  readonly #access: HostAccess;
  readonly #jobLink: Link;
  readonly #actions: Map<string, ActionRef>;
  readonly #executor: LocalExecutor;
  readonly #runs = new Map<string, HostedRun>();
  readonly #processing = new Set<Promise<void>>();
  /** The suspect that this host is running for each run, by the run's id. */
  readonly #suspects = new Map<string, Promise<void>>();
  readonly #onRedisError: (error: unknown) => void;
  #worker: Worker<JobData> | undefined;
  #stopBeating: (() => void) | undefined;
  #closing: Promise<void> | undefined;
  /** Ends the waits of a host that is closing. */
  #stopWaiting: (() => void) | undefined;
  #phase: 'starting' | 'serving' | 'leaving' | 'gone' = 'starting';

  constructor(options: HostOptions) {
    const where = toQueueAddress(options);
    this.#actions = listActions(options.actions);
    this.#executor = createLocalExecutor(options.parallelism, options);
    const report = createErrorReporter(options.onError);
    // An error while the host starts is not reported, since `startHost` rejects with it.
    this.#onRedisError = (error) => {
      if (this.#phase === 'serving' || this.#phase === 'leaving') report(links.failure(error));
    };
    const links = new Links(where, this.#onRedisError);
    this.#jobLink = links.open('worker');
    this.#access = { hostId: randomUUID(), links, queue: new JobQueue(links) };
  }

  async start(timeoutMs: number): Promise<void> {
    const { links, queue } = this.#access;
    const signals = links.open('subscriber');
    signals.redis.on('message', (_channel, signal: string) => {
      const [runId = '', recalledUpTo = -1] = signal.split(' ');
      this.#follow(runId, Number(recalledUpTo));
    });
    try {
      await links.reach(timeoutMs, async () => {
        await queue.check();
        await signals.withRetry(() => signals.redis.subscribe(links.keys.signals));
        if (signals.isClosed) return;
        await (this.#worker = this.#createWorker()).waitUntilReady();
        await this.#beat();
      });
    } catch (error) {
      await this.#disconnect();
      throw error;
    }
    this.#phase = 'serving';
    this.#worker?.run().catch(this.#onRedisError);
    let askedAt: number | undefined;
    this.#stopBeating = systemClock.every(BEAT_MS, () => {
      if (askedAt === undefined) {
        askedAt = systemClock.now();
        void this.#beat()
          .catch(this.#onRedisError)
          .finally(() => (askedAt = undefined));
      } else if (systemClock.now() - askedAt > PRESENCE_MS)
        this.#onRedisError(links.control.unreachable(PRESENCE_MS));
    });
  }

  async close(timeoutMs: number): Promise<void> {
    const cancels = [
      systemClock.after(timeoutMs, () => this.#killTasks()),
      // If Redis is away, the reports of the killed tasks cannot be delivered, and their locks run out instead.
      systemClock.after(timeoutMs + SHUTDOWN_MS, () => this.#stopWaiting?.()),
    ];
    await (this.#closing ??= this.#leaveQueue()).finally(() => cancels.forEach((cancel) => cancel()));
  }

  async #leaveQueue(): Promise<void> {
    this.#phase = 'leaving';
    await Promise.race([this.#drain(), new Promise<void>((resolve) => (this.#stopWaiting = resolve))]);
    this.#stopBeating?.();
    const runs = [...this.#runs.values()];
    for (const run of runs) for (const claim of run.claims) claim.end();
    await this.#disconnect();
    await Promise.all([...runs.map((run) => run.end()), this.#executor.quit()]);
  }

  /** BullMQ's graceful close never ends if Redis goes away meanwhile, so the waiting is done here. */
  async #drain(): Promise<void> {
    const { control } = this.#access.links;
    const runs = [...this.#runs.values()];
    for (const run of runs) run.recall(Infinity);
    await this.#worker?.pause(true);
    await Promise.all(runs.flatMap(({ claims }) => claims.map(({ ended }) => ended)));
    // Redis may yet grant a claim that was asked for earlier. That batch has to be handed back, or it would count as lost.
    await control.within(LOCK_MS, Promise.allSettled(this.#processing));
    this.#stopBeating?.();
    // BullMQ now completes the last jobs on its own connection. Once a ping behind them is answered, they are done.
    await new Promise<void>(afterPoll);
    await control.within(SHUTDOWN_MS, Promise.allSettled([this.#beat(), this.#jobLink.redis.ping()]));
  }

  #killTasks(): void {
    for (const run of this.#runs.values()) run.abandon();
    // Idle workers are killed too, since a slow `teardown` would outlast the deadline.
    void this.#executor.destroy();
  }

  #createWorker(): Worker<JobData> {
    const { queue, prefix } = this.#access.links.keys;
    const worker = new bullmq.Worker<JobData>(
      queue,
      (job, token) => this.#track(this.#process(job, token ?? '')),
      {
        connection: this.#jobLink.redis,
        prefix,
        autorun: false,
        concurrency: this.#executor.size,
        lockDuration: LOCK_MS,
        // BullMQ's own renewals would wait behind the large jobs that it fetches, so the beat renews locks instead.
        skipLockRenewal: true,
        // A stalled job that was claimed does nothing when it is delivered again, and one that was not should run.
        stalledInterval: 2000,
        maxStalledCount: Number.MAX_SAFE_INTEGER,
        runRetryDelay: 200,
        // In seconds. After a failover it can be waiting on the old server for this long.
        drainDelay: 1,
        removeOnComplete: { count: 0 },
        removeOnFail: { count: 0 },
      },
    );
    // After an outage, a job that has ended may have lost its lock or been removed, which does no harm.
    return worker.on(
      'error',
      (error) =>
        /^(Missing|Lock mismatch|Job \S+ is not in)/.test(error.message) || this.#onRedisError(error),
    );
  }

  async #disconnect(): Promise<void> {
    this.#phase = 'gone';
    await this.#worker?.close(true);
    this.#access.queue.close();
    await this.#access.links.close();
  }

  #track(work: Promise<void>): Promise<void> {
    this.#processing.add(work);
    return work.catch(this.#onRedisError).finally(() => this.#processing.delete(work));
  }

  async #process({ id: jobId = '', data }: Job<JobData>, token: string): Promise<void> {
    const { runId, isSuspect } = data;
    const { control } = this.#access.links;
    // The wait comes before the claim, so that a suspect which has not started is not lost with this host.
    while (isSuspect && this.#suspects.has(runId))
      if (!(await control.within(SUSPECT_WAIT_MS, this.#suspects.get(runId)!))) return;
    // A job that ends here without a claim loses nothing, since the client sends its tasks again. An expired job has no `runId`.
    if (this.#phase !== 'serving' || !runId) return;
    // The run is listed before the claim is made, so that a signal to stop is not missed if it overtakes Redis's answer.
    const run = this.#runs.get(runId) ?? new HostedRun(this.#executor, this.#actions, this.#onRedisError);
    this.#runs.set(runId, run);
    const claim = new Claim(this.#access, runId, jobId, token);
    const serving = claim.take().then((info) => info && run.serve(claim, info, data));
    if (isSuspect) {
      const release = (): void => void this.#suspects.delete(runId);
      this.#suspects.set(runId, serving.then(release, release));
    }
    await serving;
    if (run.isDeclined) await control.pause(DECLINE_PAUSE_MS);
  }

  /** Shows that the host is there, renews its locks, and learns of signals that it may have missed. */
  async #beat(): Promise<void> {
    const { links, hostId } = this.#access;
    const { keys } = links;
    const status: HostStatus = {
      version: WIRE_VERSION,
      size: this.#executor.size,
      ...this.#executor.statistics(),
    };
    const runIds = [...this.#runs.keys()];
    const claims = [...this.#runs.values()].flatMap((run) => run.claims);
    const renewing = Promise.all(claims.map((claim) => claim.renew().catch(this.#onRedisError)));
    const [standing, states] = await links.control.run<[number[], number[]]>(
      'hostBeat',
      [keys.hosts, ...runIds.map((runId) => keys.run(runId))],
      hostId,
      this.#phase === 'leaving' ? '' : JSON.stringify(status),
      JSON.stringify(claims.map(({ runId, jobId, value }) => [runIds.indexOf(runId), jobId, value])),
    );
    runIds.forEach((runId, i) => this.#follow(runId, states[i] ?? -1));
    claims.forEach((claim, i) => standing[i] || claim.end());
    await renewing;
  }

  /** Acts on news of a run. `recalledUpTo` is the number of the last batch that its client wants back, or -1 if the run is over. */
  #follow(runId: string, recalledUpTo: number): void {
    const run = this.#runs.get(runId);
    if (recalledUpTo >= 0) run?.recall(recalledUpTo);
    else if (run && !run.isOver) void this.#leaveRun(runId, run);
  }

  /** Tears the run down, and then deletes this host's field from the run's hash, for which the client is waiting. */
  async #leaveRun(runId: string, run: HostedRun): Promise<void> {
    const { links, hostId } = this.#access;
    const { control, keys } = links;
    await run.end();
    await Promise.all(run.claims.map(({ ended }) => ended));
    await control
      .withRetry(() => control.redis.hdel(keys.run(runId), `host ${hostId}`))
      .catch(this.#onRedisError);
    this.#runs.delete(runId);
  }
}
