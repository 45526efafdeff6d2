import { STARTS_OVER } from '../checkpoint/errors.js';
import { FailureLimitError, type TaskError } from '../errors.js';
import { SHARE } from './job/checks.js';
import type { Plan } from './job/plan.js';
import type { FailureCauses } from './progress/causes.js';
import type { ProgressCounter } from './progress/counter.js';

const SHOWN_CAUSES = 3;

/** In whole numbers, since 0.57% of 10,000 is just under 57 in floating point. */
function shareOf(share: string, total: number): number {
  const [, whole = '', fraction = ''] = SHARE.exec(share)!;
  return Number((BigInt(whole + fraction) * BigInt(total)) / 10n ** BigInt(fraction.length + 2));
}

function describeCauses(causes: FailureCauses): string {
  const lines = causes
    .commonest(SHOWN_CAUSES)
    .map(({ count, text, index }) => `\n  ${count} × ${text} (first at task ${index})`);
  return lines.length > 0 ? ` The commonest causes:${lines.join('')}` : '';
}

/** Says when a run has had more failures than `maxFailures` allows, and makes the error for that. */
export class FailureLimit {
  #firstError: TaskError | undefined;
  #allowed = Infinity;
  #total = Infinity;
  /** The start of the message, as things stood when the limit was passed. */
  #finding = '';

  constructor(
    private readonly plan: Plan,
    private readonly counter: ProgressCounter,
  ) {
    if (typeof plan.maxFailures === 'number') this.#allowed = plan.maxFailures;
    this.boundTotal(plan.maxTotal);
  }

  /** The run is sure to have no more tasks than this. Only such a bound lets a share be checked. */
  boundTotal(total: number): void {
    const { maxFailures } = this.plan;
    if (typeof maxFailures !== 'string' || total >= this.#total) return;
    this.#total = total;
    this.#allowed = shareOf(maxFailures, total);
  }

  note(error: TaskError): void {
    this.#firstError ??= error;
  }

  isPassed(): boolean {
    const { failedCount, causes } = this.counter;
    if (failedCount <= this.#allowed) return false;
    const { maxFailures } = this.plan;
    const share = typeof maxFailures === 'string' ? `, which is ${maxFailures} of ${this.#total}` : '';
    const subject = failedCount === 1 ? '1 task has' : `${failedCount} tasks have`;
    this.#finding ||= `${subject} failed, and "maxFailures" allows ${this.#allowed}${share}.${describeCauses(causes)}`;
    return true;
  }

  /** For a run of `total` tasks that has succeeded. */
  warnIfAllFailed(total: number): void {
    const [{ output, maxFailures, spec }, { failedCount, causes }] = [this.plan, this.counter];
    if (!(output ?? spec.fold) || maxFailures !== undefined || total === 0 || failedCount < total) return;
    const [result, kept] =
      output?.format.kind === 'mirrored'
        ? ['no file was written', '']
        : output
          ? ['the output has no records', ', and keep the old output']
          : ['the total has no result of theirs', ''];
    const message =
      `Every task has failed (${total} of ${total}), so ${result}. ` +
      `Set "maxFailures" to have such a run reject${kept}.${describeCauses(causes)}`;
    spec.warn({ cause: 'all failed', message });
  }

  /** `rejects` is the file that has the failures so far. */
  toError(rejects: string | undefined): FailureLimitError {
    const { checkpoint, output, incremental, spec } = this.plan;
    const remedy =
      checkpoint === undefined
        ? 'Mend the cause or raise "maxFailures", and run the job again.'
        : (output ?? spec.fold) && !incremental
          ? `Raise "maxFailures" to go on from the checkpoint. To try the failed tasks again, delete ${checkpoint}. ${STARTS_OVER}`
          : 'Mend the cause or raise "maxFailures", and the job goes on from its checkpoint.';
    const lines = [this.#finding, rejects && `The rejects so far are in ${rejects}.`, remedy];
    const cause = this.#firstError;
    return new FailureLimitError(lines.filter(Boolean).join('\n'), cause && { cause });
  }
}
