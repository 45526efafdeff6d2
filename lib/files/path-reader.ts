import { encodeLoneTask, type TaskRange } from '../protocol/tasks.js';
import { Pacer } from '../support/pacer.js';
import { countMembers, nextMember, type Ranges } from '../support/ranges.js';
import { Inputs } from './inputs.js';
import type { PathOrStream } from './options.js';
import type { TaskReader } from './task-reader.js';

const STEP_TASKS = 16;

/** Gives the name of each file as a task. Each has a block of its own, which says what file it is. */
export class PathReader implements TaskReader {
  readonly inputs: Inputs;

  constructor(
    locations: readonly PathOrStream[],
    private readonly only: Ranges | undefined,
  ) {
    this.inputs = new Inputs(locations);
  }

  get total(): number | undefined {
    const { length } = this.inputs.list;
    return !this.inputs.isListed ? undefined : this.only ? countMembers(this.only, length) : length;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<TaskRange[]> {
    await this.inputs.open();
    const [{ list, follower }, { only }] = [this.inputs, this];
    const step: TaskRange[] = [];
    const pacer = new Pacer();
    let position = 0;
    for (const [index, input] of list.entries()) {
      if (only && nextMember(only, index) !== index) continue;
      let skipped = follower?.skip(input, index);
      if (skipped instanceof Promise) {
        if (step.length > 0) yield step.splice(0);
        skipped = await skipped;
      }
      if (follower && pacer.isDue) await pacer.rest();
      if (skipped !== undefined) continue;
      follower?.began(input, index, position);
      follower?.ended(input, 1);
      const task = encodeLoneTask(input.name);
      step.push({ ...task, block: { ...task.block, file: input.name }, index, position: position++ });
      if (step.length === STEP_TASKS) yield step.splice(0);
    }
    if (step.length > 0) yield step;
  }

  /** A run closes its source after its last task and before it publishes, so an error here still fails it. */
  async close(): Promise<void> {
    await this.inputs.close();
    this.inputs.checkVersions();
  }
}
