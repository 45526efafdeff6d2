import { randomUUID } from 'node:crypto';
import type { Job, Worker } from 'bullmq';
import { checkNesting } from '../../action.js';
import { readValue } from '../../codec/read-value.js';
import { ActionLoadError } from '../../errors.js';
import { workerLimitsOf, type WorkerOptions, workerRules } from '../../executor/options.js';
import { createWarn, type Warn } from '../../executor/warnings.js';
import { ActionSpec, createLocalExecutor, type LocalExecutor } from '../../local/index.js';
import type { ActionRef } from '../../protocol/messages.js';
import { parseTasks } from '../../protocol/tasks.js';
import { checkOptions, rules } from '../../support/check.js';
import { afterPoll, systemClock } from '../../support/clock.js';
import { debug } from '../../support/debug.js';
import { Link, toAddress } from '../link.js';
import { listActions, type QueueOptions, queueRules, REQUIRED } from '../options.js';
import { bullmq } from '../peers.js';
import { BEAT_MS, EXPIRY_MS, type JobData, Keys, LOCK_MS, type RemoteRunSpec } from '../wire.js';
import { cannotContinueEvent, HostedBatch } from './hosted-batch.js';
import { Reporter } from './reporter.js';

export interface HostOptions extends QueueOptions, WorkerOptions {
  /** How many tasks this host runs at once. @defaultValue the CPUs this process may use */
  parallelism?: number | undefined;
}

export interface Host {
  /** Finishes the tasks that are running, hands back the rest, and leaves. It can be repeated. */
  close(): Promise<void>;
}

/** A host kills a task this long before its lock runs out. */
const FENCE_MARGIN_MS = 500;
const PARTING_MS = 3000;

interface HostedRun {
  isStopped: boolean;
  spec?: RemoteRunSpec;
  actionSpec?: ActionSpec;
}

interface Holding {
  runId: string;
  /** The arguments by which a beat asks after its lock. */
  claim: string[];
}

/** Serves a queue with this machine's cores, until `close`. Resolves once it is connected. */
export async function startHost(options: HostOptions): Promise<Host> {
  checkOptions('startHost', options, { ...queueRules, parallelism: rules.size, ...workerRules }, REQUIRED);
  checkNesting();
  const host = new QueueHost(options);
  await host.start(workerLimitsOf(options).startTimeoutMs);
  let closing: Promise<void> | undefined;
  return { close: () => (closing ??= host.close()) };
}

class QueueHost {
  readonly #id = randomUUID();
  readonly #queue: string;
  readonly #keys: Keys;
  readonly #actions: Map<string, ActionRef>;
  readonly #executor: LocalExecutor;
  readonly #link: Link;
  readonly #signals: Link;
  readonly #runs = new Map<string, HostedRun>();
  readonly #held = new Map<HostedBatch, Holding>();
  readonly #processing = new Set<Promise<void>>();
  #worker: Worker<JobData> | undefined;
  #stopBeating: (() => void) | undefined;
  #isLeaving = false;

  constructor(options: HostOptions) {
    const address = toAddress(options.connection);
    this.#queue = options.queue;
    this.#keys = new Keys(options.queue);
    this.#actions = listActions(options.actions);
    this.#executor = createLocalExecutor(options.parallelism, options);
    this.#link = new Link(address);
    this.#signals = new Link(address);
  }

  async start(timeoutMs: number): Promise<void> {
    try {
      await this.#link.reach(timeoutMs, async () => {
        this.#signals.redis.on('message', (_channel, runId: string) => void this.#leaveRun(runId));
        await this.#signals.redis.subscribe(this.#keys.signals);
        await this.#beat();
      });
    } catch (error) {
      await Promise.all([this.#link.close(), this.#signals.close()]);
      throw error;
    }
    this.#worker = new bullmq.Worker<JobData>(
      this.#queue,
      (job, token) => this.#track(this.#process(job, token ?? '')),
      {
        connection: this.#link.redis,
        concurrency: this.#executor.size,
        lockDuration: LOCK_MS,
        // Often, so that an outage begins with nearly the whole lock left.
        lockRenewTime: 1000,
        // A stalled job that was claimed does nothing when it is delivered again, and one that was not should run.
        stalledInterval: 2000,
        maxStalledCount: Number.MAX_SAFE_INTEGER,
        runRetryDelay: 200,
        removeOnComplete: { count: 0 },
        removeOnFail: { count: 0 },
      },
    );
    this.#worker.on('error', (error) => debug('BullMQ: %s', error.message));
    let isBeating = false;
    this.#stopBeating = systemClock.every(BEAT_MS, () => {
      if (isBeating) return;
      isBeating = true;
      void this.#beat()
        .catch((error: unknown) => debug('%s', this.#link.failure(error).message))
        .finally(() => (isBeating = false));
    });
  }

  async close(): Promise<void> {
    this.#isLeaving = true;
    // BullMQ's graceful close never ends if Redis goes away meanwhile, so the waiting is done here.
    await this.#worker?.pause(true);
    for (const batch of this.#held.keys()) batch.recall();
    await Promise.all([...this.#held.keys()].map(({ done }) => done));
    // A claim that Redis has not answered yet has to be handed back.
    await this.#link.within(LOCK_MS, Promise.allSettled(this.#processing));
    this.#stopBeating?.();
    // BullMQ completes the last jobs on the same connection, ahead of this beat.
    await new Promise<void>(afterPoll);
    await this.#link.within(PARTING_MS, Promise.allSettled([this.#beat()]));
    await this.#worker?.close(true);
    await Promise.all([this.#link.close(), this.#signals.close()]);
    for (const { actionSpec } of this.#runs.values()) actionSpec?.close();
    await this.#executor.quit();
  }

  #track(work: Promise<void>): Promise<void> {
    this.#processing.add(work);
    return work.finally(() => this.#processing.delete(work));
  }

  async #process({ id: jobId = '', data: { runId, tasks } }: Job<JobData>, token: string): Promise<void> {
    // The client sends a batch again whose job has ended unclaimed.
    if (this.#isLeaving) return;
    const keys = this.#keys;
    // Known before the claim, so that a stop which overtakes the answer is not missed.
    const run = this.#runs.get(runId) ?? { isStopped: false };
    this.#runs.set(runId, run);
    const ownClaim = `${token} ${randomUUID()}`;
    const claim = [keys.run(runId), jobId, keys.jobs + jobId, ownClaim];
    const askedAt = systemClock.now();
    const answer = await this.#link.run<[number, number, Buffer] | null>(
      'claim',
      ...claim,
      run.spec ? 0 : 1,
      this.#id,
    );
    if (!answer) return;
    const [lockMs, isStopped, encodedSpec] = answer;
    const spec = (run.spec ??= readValue(encodedSpec) as RemoteRunSpec);

    const reporter = new Reporter(async (report, isLast, stopsRun) => {
      const stop = [keys.signals, stopsRun ? runId : ''];
      const target = [keys.run(runId), keys.inbox(runId), jobId, ownClaim];
      return (await this.#link.run<number>('report', ...target, report, Number(isLast), ...stop)) === 1;
    });
    const action = this.#actions.get(spec.action);
    const fenceAt = askedAt + lockMs - FENCE_MARGIN_MS;
    if (!action || isStopped || run.isStopped || this.#isLeaving || fenceAt <= systemClock.now()) {
      if (!action) reporter.add(cannotContinueEvent(this.#unlisted(spec.action)));
      reporter.add({ type: 'ended', elapsedMs: 0 });
      return void (await reporter.flush());
    }

    run.actionSpec ??= new ActionSpec(
      { action, callers: [], shared: spec.shared, warn: this.#warnerOf(runId) },
      'run',
    );
    const batch = new HostedBatch(
      this.#executor,
      run.actionSpec,
      spec,
      parseTasks(Buffer.from(tasks, 'base64')),
      reporter,
    );
    batch.holdUntil(fenceAt);
    this.#held.set(batch, { runId, claim });
    await batch.done;
    this.#held.delete(batch);
  }

  /** A warning goes to the run's client with one of its batches. When it has none here, it is this host's. */
  #warnerOf(runId: string): Warn {
    const warnHere = createWarn();
    return (warning) => {
      const [batch] = [...this.#held].find(([held, holding]) => holding.runId === runId && held.isOpen) ?? [];
      if (batch) batch.warn(warning);
      else warnHere(warning);
    };
  }

  #unlisted(name: string): ActionLoadError {
    const names = [...this.#actions.keys()].join(', ');
    return new ActionLoadError(
      `"${name}" is not among its "actions" (${names}). Give every host the same ones.`,
    );
  }

  /** Shows that the host is there, and learns of locks and signals that it may have missed. */
  async #beat(): Promise<void> {
    const status = this.#isLeaving
      ? ''
      : JSON.stringify({ size: this.#executor.size, ...this.#executor.statistics() });
    const held = [...this.#held];
    const runIds = [...this.#runs.keys()];
    const askedAt = systemClock.now();
    const [locks, states] = await this.#link.run<[number[], number[]]>(
      'hostBeat',
      ...[this.#keys.hosts, this.#id, status, EXPIRY_MS],
      JSON.stringify(held.map(([, { claim }]) => claim)),
      JSON.stringify(runIds.map((runId) => this.#keys.run(runId))),
    );
    held.forEach(([batch], i) => {
      const lockMs = locks[i] ?? 0;
      if (lockMs > 0) batch.holdUntil(askedAt + lockMs - FENCE_MARGIN_MS);
      else batch.abandon();
    });
    runIds.forEach((runId, i) => states[i] === 1 || void this.#leaveRun(runId));
  }

  /** The run is over, one way or another. Its client waits to hear that this host has torn it down. */
  async #leaveRun(runId: string): Promise<void> {
    const run = this.#runs.get(runId);
    if (!run || run.isStopped) return;
    run.isStopped = true;
    const { actionSpec } = run;
    actionSpec?.close();
    for (const [batch, holding] of this.#held) if (holding.runId === runId) batch.cancel();
    if (actionSpec) await this.#executor.closeAction(actionSpec);
    await this.#link.redis.hdel(this.#keys.run(runId), `host ${this.#id}`).catch(() => undefined);
    this.#runs.delete(runId);
  }
}
