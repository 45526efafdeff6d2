import { readValue } from '../codec/read-value.js';
import { encodeValue } from '../codec/write-value.js';
import {
  type Activity,
  type Bottleneck,
  type OutcomeListener,
  quitWhilePaused,
  type RunSpec,
  type Session,
} from '../executor/executor.js';
import type { Environment } from '../protocol/messages.js';
import { encodeLoneTask, type TaskRange } from '../protocol/tasks.js';
import type { Dispatcher } from './dispatcher.js';
import { ActionSpec } from './lane/action-spec.js';
import { Lane } from './lane/lane.js';
import { withThreadShare } from './threads.js';

/** One run on local workers. */
export class LocalSession implements Session {
  readonly #dispatcher: Dispatcher;
  readonly #lane: Lane;
  readonly #unpulledCount: RunSpec['unpulledCount'];
  #namingLane: Lane | undefined;
  #submittedCount = 0;
  #stopForking: (() => void) | undefined;

  constructor(dispatcher: Dispatcher, action: ActionSpec, spec: RunSpec, listener: OutcomeListener) {
    const { cpuCount } = dispatcher.deps;
    const atStart = dispatcher.deps.environment();
    let environment: Environment | undefined;
    // A run of few tasks keeps all threads. So their share is worked out only when the first worker needs it, by when
    // a short source may have ended and shown how many tasks there are.
    const shareThreads = (): Environment => {
      const taskCount = this.#submittedCount + (spec.unpulledCount() ?? Infinity);
      return withThreadShare(atStart, { cpuCount, workerCount: this.parallelism, taskCount });
    };
    this.#dispatcher = dispatcher;
    this.#unpulledCount = spec.unpulledCount;
    this.#lane = new Lane(action, spec, listener, () => (environment ??= shareThreads()));
    dispatcher.submit(this.#lane, []);
  }

  get parallelism(): number {
    return this.#dispatcher.parallelismOf(this.#lane);
  }

  get demand(): number {
    return this.#lane.action.sizer.demand(this.#lane.queue, this.parallelism);
  }

  submit(tasks: readonly TaskRange[]): void {
    for (const { count } of tasks) this.#submittedCount += count;
    this.#dispatcher.submit(this.#lane, tasks);
  }

  holdAfter(position: number): void {
    if (this.#lane.queue.holdAfter(position)) this.submit([]);
  }

  /** Asks a worker, since it takes an import of the action's module, which the parent may be in the middle of evaluating. */
  actionName(): Promise<string> {
    const { action, callers, warn, onOutput } = this.#lane.action.settings;
    const naming = new ActionSpec(
      { action, callers, warn, onOutput, shared: encodeValue(undefined) },
      'name',
    );
    return new Promise<string>((resolve, reject) => {
      const lane = (this.#namingLane = new Lane(
        naming,
        { ...this.#lane.limits, timeoutMs: Infinity },
        {
          completed: (_task, { bytes, start }) => resolve(readValue(bytes, start) as string),
          failed: () => reject(naming.loadError('the worker was lost while loading it')),
          notified: () => undefined,
          progressed: () => undefined,
          cannotContinue: reject,
        },
        // The worker keeps the module for the run, and a library may read its thread variables as it is loaded.
        this.#lane.environment,
      ));
      this.#dispatcher.submit(lane, [encodeLoneTask(undefined)]);
      this.#forkSpares();
    }).finally(() => this.#stopForking?.());
  }

  activity(): Activity[] {
    return this.#dispatcher.activityOf(this.#lane);
  }

  bottleneck(): Bottleneck | undefined {
    return (
      this.#dispatcher.bottleneckOf(this.#lane) ??
      (this.#namingLane && this.#dispatcher.bottleneckOf(this.#namingLane))
    );
  }

  async pause(): Promise<void> {
    const [dispatcher, lane] = [this.#dispatcher, this.#lane];
    const isOver = (): boolean => !lane.limits.quota.isPaused;
    const isAtRest = (): boolean =>
      dispatcher.workers.workingFor(lane).every(({ state }) => state.kind !== 'running');
    for (const worker of dispatcher.workers.workingFor(lane)) worker.interrupt();
    await dispatcher.until(() => isOver() || isAtRest());
    // A quitting pool waits for its runs, so one that stays paused has to fail, or `quit` would never resolve.
    const isStranded = (): boolean => !isOver() && !lane.isStopped && dispatcher.isQuitting && isAtRest();
    void dispatcher
      .until(() => isOver() || lane.isStopped || isStranded())
      .then(() => isStranded() && lane.fail(quitWhilePaused()));
  }

  resume(): void {
    this.#dispatcher.changed();
  }

  async close(): Promise<void> {
    this.#stopForking?.();
    const lanes = this.#namingLane ? [this.#lane, this.#namingLane] : [this.#lane];
    // The actions are closed before the lanes free their workers, so that those tear down before they take other work.
    for (const lane of lanes) lane.action.close();
    for (const lane of lanes) this.#dispatcher.cancel(lane);
    await Promise.all(lanes.map(({ action }) => this.#dispatcher.closeAction(action)));
  }

  /**
   * Starts the run's other workers while the first names the action. A fork blocks the parent, so each has a turn of the
   * event loop to itself, and they end with the answer. A run whose tasks are all restored then waits for none of them.
   */
  #forkSpares(): void {
    if (this.#dispatcher.forkSpare(this.#lane, this.#unpulledCount() ?? Infinity))
      this.#stopForking = this.#dispatcher.deps.clock.after(0, () => this.#forkSpares());
  }
}
