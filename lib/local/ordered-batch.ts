import type { Activity } from '../executor/executor.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import type { Dispatcher } from './dispatcher.js';
import type { Lane } from './lane.js';

/** A batch that came from elsewhere. Its lane has a quota of one, so its tasks run one at a time and in order. */
export class OrderedBatch {
  /** Resolves once none of its tasks runs or will start. */
  readonly done: Promise<void>;

  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly lane: Lane,
    tasks: EncodedTasks,
  ) {
    dispatcher.accept(lane);
    dispatcher.submit(lane, [tasks]);
    this.done = dispatcher
      .until(() => lane.queue.length === 0 && dispatcher.workers.workingFor(lane).length === 0)
      .then(() => this.cancel());
  }

  get activity(): Activity | undefined {
    return this.dispatcher.activityOf(this.lane)[0];
  }

  /** After `stop`, and while a worker still has some of its tasks: how many more outcomes can come. */
  get remainingCount(): number | undefined {
    const state = this.dispatcher.workers.workingFor(this.lane)[0]?.state;
    return this.lane.isStopped && state?.kind === 'running' ? state.batch.unfinishedCount : undefined;
  }

  hasWorker(workerId: number): boolean {
    return this.dispatcher.workers.workingFor(this.lane).some(({ id }) => id === workerId);
  }

  /** Lets what a worker has been sent finish, and sends no more. */
  stop(): void {
    this.lane.stop();
    this.dispatcher.changed();
  }

  /** As `stop`, but only the task that is running finishes. */
  interrupt(): void {
    for (const worker of this.dispatcher.workers.workingFor(this.lane)) worker.interrupt();
    this.stop();
  }

  /** Also asks the running task to stop. */
  cancel(): void {
    this.dispatcher.cancel(this.lane);
  }

  /** Kills the running task, which then has no outcome. */
  kill(): void {
    this.lane.stop();
    for (const worker of this.dispatcher.workers.workingFor(this.lane)) worker.kill('unwanted');
    this.cancel();
  }
}
