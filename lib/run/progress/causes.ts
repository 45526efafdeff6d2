import { summarize } from '../../codec/summary.js';
import type { TaskError } from '../../errors.js';
import { preview } from '../../support/preview.js';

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

/** The cause of one failure. */
export function causeOf(error: TaskError): FailureCause {
  const isThrown = error.code === 'ERR_TASK_FAILED';
  const reason = error.message
    .replace(/^(The result of task|Task) \d+( \(.*?\)(?=[, ]))?(, tried \d+ times,)? (failed: )?/, '')
    .replace(/\. (It was|If it needs).*/s, '');
  const [text = ''] = (isThrown ? summarize(error.cause) : `${error.name}: ${reason}`)
    .slice(0, 300)
    .split('\n');
  return { text, count: 1, index: error.index, task: describeTask(error) };
}

/** The limit that such tasks ran into, if their error advises to raise one. */
export function limitOf({ text }: FailureCause): { timeoutMs: number } | 'memory' | undefined {
  const timeout = /^TaskTimeoutError: timed out after ([\d.]+) ms/.exec(text);
  if (timeout) return { timeoutMs: Number(timeout[1]) };
  return /^WorkerCrashError: .*"max(Heap|Memory)Mb"/.test(text) ? 'memory' : undefined;
}

/** Groups a run's failures by their messages. */
export class FailureCauses {
  readonly #causes = new Map<string, FailureCause>();

  add(error: TaskError): void {
    this.merge(causeOf(error));
  }

  merge(cause: FailureCause): void {
    const key = cause.text.replace(PARTICULARS, '');
    const known = this.#causes.get(key);
    if (known) known.count += cause.count;
    else if (this.#causes.size < MAX_CAUSES) this.#causes.set(key, { ...cause });
  }

  commonest(count: number): FailureCause[] {
    return [...this.#causes.values()]
      .sort((a, b) => b.count - a.count)
      .slice(0, count)
      .map((cause) => ({ ...cause }));
  }
}
