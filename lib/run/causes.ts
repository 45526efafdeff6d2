import { summarize } from '../codec/thrown.js';
import type { TaskError } from '../errors.js';
import { preview } from '../support/preview.js';

/** Failures that read alike. */
export interface FailureCause {
  /** The message of the first such failure. */
  text: string;
  count: number;
  /** The index of its task. */
  index: number;
  /** That task in a few words. The status page never gets it. */
  task: string;
}

/** Further causes are not counted, so that failures which are all different take no more memory. */
const MAX_CAUSES = 200;
/** What differs from task to task: quoted text, paths and numbers. */
const PARTICULARS = /(?<!\w)(["'`]).*?\1|\S*[/\\]\S*|\d+/g;

function describeTask({ location, task }: TaskError): string {
  return location ? preview(`${location.file}:${location.line}`) : preview(task);
}

/** Groups a run's failures by their messages. */
export class FailureCauses {
  readonly #causes = new Map<string, FailureCause>();

  add(error: TaskError): void {
    const isThrown = error.code === 'ERR_TASK_FAILED';
    const reason = error.message
      .replace(/^(The result of task|Task) \d+( \(.*?:\d+\))?(, tried \d+ times,)? (failed: )?/, '')
      .replace(/\. (It was|If it needs).*/s, '');
    const [text = ''] = (isThrown ? summarize(error.cause) : `${error.name}: ${reason}`)
      .slice(0, 300)
      .split('\n');
    const key = text.replace(PARTICULARS, '');
    const cause = this.#causes.get(key);
    if (cause) cause.count++;
    else if (this.#causes.size < MAX_CAUSES)
      this.#causes.set(key, { text, count: 1, index: error.index, task: describeTask(error) });
  }

  commonest(count: number): FailureCause[] {
    return [...this.#causes.values()]
      .sort((a, b) => b.count - a.count)
      .slice(0, count)
      .map((cause) => ({ ...cause }));
  }
}
