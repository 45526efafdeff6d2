import type { Activity } from '../executor/executor.js';
import type { TaskRange } from '../protocol/tasks.js';
import type { Dispatcher } from './dispatcher.js';
import type { Lane } from './lane/lane.js';
import type { WorkerHandle } from './worker/worker-handle.js';

/** A batch that a host has taken from Redis. Its lane has a quota of one, so its tasks run one at a time and in order. */
export class OrderedBatch {
  /** Resolves once none of its tasks runs or will start. */
  readonly done: Promise<void>;

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly lane: Lane,
    ranges: readonly TaskRange[],
  ) {
    dispatcher.submit(lane, ranges);
    this.done = dispatcher.until(() => lane.queue.length === 0 && !this.#worker).then(() => this.cancel());
  }

  get activity(): Activity | undefined {
    return this.dispatcher.activityOf(this.lane)[0];
  }

  /** After `stop`, and while a worker still has some of its tasks: how many more outcomes can come. */
  get remainingCount(): number | undefined {
    const state = this.#worker?.state;
    return this.lane.isStopped && state?.kind === 'running' ? state.batch.account.unfinishedCount : undefined;
  }

  hasWorker(workerId: number): boolean {
    return this.#worker?.id === workerId;
  }

  /** Lets what a worker has been sent finish, and sends no more. */
  stop(): void {
    this.lane.stop();
    this.dispatcher.changed();
  }

  /** As `stop`, but only the task that is running finishes. */
  interrupt(): void {
    this.#worker?.interrupt();
    this.stop();
  }

  /** As `interrupt`, but the running task is asked to stop, and is killed if it has not after the grace period. */
  cancel(): void {
    this.dispatcher.cancel(this.lane);
  }

  /** Kills the running task, which then has no outcome. */
  kill(): void {
    this.#worker?.kill('unwanted');
    this.cancel();
  }

  get #worker(): WorkerHandle | undefined {
    return this.dispatcher.workers.workingFor(this.lane)[0];
  }
}
