import type { Clock } from '../../support/clock.js';
import type { Ledger } from '../ledger.js';
import type { Writer } from '../writer.js';
import type { Commit, WriteCheckpoint } from './write-checkpoint.js';

/** The time between commits. Together with the batches under way, a kill then costs about a second of work. */
const COMMIT_MS = 500;
/** A total is saved whole each time, so a large one is saved less often. */
const WORK_PER_SAVE = 12;

export interface CommitterParts {
  readonly checkpoint: WriteCheckpoint;
  readonly ledger: Ledger;
  readonly writer: Writer;
  readonly clock: Clock;
  /** Whether the output is the total of a `reduce`. */
  readonly savesTotal: boolean;
  /** What a commit holds beside the ledger's point. */
  rest(): Pick<Commit, 'ahead' | 'unseenColumns'>;
  /** For a commit that nobody waits for. */
  onError(error: unknown): void;
}

/** Puts the ledger's point into the checkpoint: when it is asked to, and soon after each new outcome. */
export class Committer {
  /** Whether this run has added to what a commit counts. */
  #hasNewOutcomes = false;
  #delayMs = COMMIT_MS;
  #cancelTimer: (() => void) | undefined;

  constructor(private readonly parts: CommitterParts) {}

  noteOutcomes(): void {
    const { clock, onError } = this.parts;
    this.#hasNewOutcomes = true;
    this.#cancelTimer ??= clock.after(this.#delayMs, () => void this.commit().catch(onError));
  }

  /** Resolves once the writer has done all so far, and the checkpoint says so. */
  commit(): Promise<void> {
    this.cancel();
    const { checkpoint, ledger, writer, clock, savesTotal, onError } = this.parts;
    const rest = this.parts.rest();
    const hasNewOutcomes = this.#hasNewOutcomes || rest.ahead !== undefined;
    let startedAt = 0;
    writer.next(() => void (startedAt = clock.now())).catch(onError);
    return ledger.sync(async (point) => {
      await checkpoint.save({ ...point, ...rest }, hasNewOutcomes);
      if (savesTotal) this.#delayMs = Math.max(COMMIT_MS, WORK_PER_SAVE * (clock.now() - startedAt));
    });
  }

  /** Calls off the commit that is due. */
  cancel(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }
}
