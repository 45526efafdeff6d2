import {
  type CodeEntries,
  describeNames,
  differingNames,
  merge,
  mixedNames,
} from '../../checkpoint/code-entries.js';
import { CurrentCode } from '../../checkpoint/current-code.js';
import { checkpointError, START_OUTPUT_OVER } from '../../checkpoint/errors.js';
import { exactFingerprint } from '../../checkpoint/fingerprint.js';
import {
  type CheckpointJob,
  difference,
  fingerprintsOfShared,
  identify,
  type Identity,
} from '../../checkpoint/identity.js';
import type { Versions } from '../../checkpoint/versions.js';
import { ADD_PREFIX, codeHashOf, FUNCTION_ENTRY, MAIN_ENTRY } from '../../protocol/code-version.js';
import type { CodeVersion } from '../../protocol/messages.js';
import type { StorePlan } from '../../run/store/store.js';

/** What a commit says of the job that made it. */
export interface JobRecord {
  readonly identity: Identity;
  /** The exact fingerprint of `shared`. */
  readonly shared: number;
  /** That of `only`, or 0 without it. Older releases left it out. */
  readonly only?: number;
  readonly versions: CodeEntries;
}

/** Compares a job and its code with those that made a commit. It knows nothing of the output. */
export class RecordedJob {
  readonly #subject: CheckpointJob;
  readonly #own: Omit<JobRecord, 'versions'>;
  readonly #current: CurrentCode;
  /** Only for `reduce`. */
  readonly #currentAdd: CurrentCode | undefined;
  /** The record whose results this run uses. */
  #resumed: JobRecord | undefined;

  /** The checkpoint at `path` has to exist. */
  constructor(
    private readonly path: string,
    private readonly plan: StorePlan,
    private readonly versions: Versions,
    exportName: string,
    private readonly parentCode: CodeVersion = {},
  ) {
    const { action, callers, shared, fold } = plan.spec;
    this.#currentAdd = fold && new CurrentCode(fold.add, callers, plan.redoOnCodeChange);
    if (Object.keys(parentCode).length > 0) versions.add(parentCode, { pid: undefined });
    this.#current = new CurrentCode(action, callers, plan.redoOnCodeChange);
    this.#subject = this.#subjectOf(exportName);
    this.#own = {
      identity: identify(this.#subject, path),
      shared: fingerprintsOfShared(shared).exact,
      only: plan.only ? exactFingerprint(plan.only) : 0,
    };
  }

  /** The hashes of the files that the imports of the action and of `add` lead to. */
  get imported(): string[] {
    return [...this.#current.imported, ...(this.#currentAdd?.imported ?? [])];
  }

  /** Says how the job differs from the recorded one, if it does. */
  differenceFrom(stored: JobRecord): string | undefined {
    return (
      difference(stored.identity, this.#subject, this.path) ??
      (stored.shared === this.#own.shared ? undefined : 'it was made with another "shared" value')
    );
  }

  /** Whether `redoOnCodeChange` has the job start over. */
  mustRedo({ versions }: JobRecord): boolean {
    return this.plan.redoOnCodeChange && this.versions.mustRedo(versions, this.#currentEntriesFor(versions));
  }

  /** The files and functions whose code is no longer the recorded one. */
  describeEdits({ versions }: JobRecord): string {
    return describeNames([
      ...differingNames(versions, this.#currentEntriesFor(versions)),
      ...mixedNames(versions),
    ]);
  }

  /** The run goes on from this record. */
  resume(stored: JobRecord): void {
    this.#resumed = stored;
    this.versions.restore(stored.versions, this.path);
  }

  /** Call it at the end. If no worker has loaded the action, this is what notices an edit. */
  review(): void {
    if (this.#resumed) this.versions.compareRestored(this.#currentEntriesFor(this.#resumed.versions));
  }

  /** Code that has added nothing to the commit is not recorded, so that undoing an edit also ends its warning. */
  toRecord(hasNewOutcomes: boolean): JobRecord {
    if (!hasNewOutcomes) return { ...this.#own, versions: this.#resumed?.versions ?? [] };
    // Where workers report nothing, the action and `add` count as this process finds them.
    const reported = new Map(this.versions.entries);
    const unreported = (prefix: string, code: CurrentCode | undefined): CodeEntries =>
      [MAIN_ENTRY, FUNCTION_ENTRY].some((name) => reported.has(prefix + name))
        ? []
        : (code?.own ?? []).map(([name, hash]) => [prefix + name, hash]);
    const own = merge(unreported('', this.#current), unreported(ADD_PREFIX, this.#currentAdd));
    return { ...this.#own, versions: merge(own, this.versions.toJSON()) };
  }

  /** For tasks that are not the `count` ones which the commit counts. */
  otherInput(count: number, how: 'is different' | 'ends before', advice: string): Error {
    const [before, now] = [this.#resumed?.only, this.#own.only];
    if (before !== undefined && before !== now) {
      const made = before === 0 ? 'without "only"' : now === 0 ? 'with "only"' : 'with another "only"';
      const reason = `it was made ${made}, and this job selects other tasks`;
      return checkpointError(
        this.path,
        reason,
        'Put "only" back as it was, or give this job files of its own.',
      );
    }
    const what = before === undefined && now !== 0 ? 'the input or "only"' : 'the input';
    const where = how === 'ends before' ? 'it ends before' : 'it is different somewhere before';
    const reason = `${what} has changed: ${where} task ${count}, up to which the output is written`;
    return checkpointError(
      this.path,
      reason,
      `To go on, put ${what} back as it was. ${START_OUTPUT_OVER}${now === 0 ? advice : ''}`,
    );
  }

  #currentEntriesFor(recorded: CodeEntries): CodeEntries {
    const ofAdd = recorded.flatMap(([name, hash]) =>
      name.startsWith(ADD_PREFIX) ? [[name.slice(ADD_PREFIX.length), hash] as const] : [],
    );
    return [
      ...this.#current.entriesFor(recorded),
      ...(this.#currentAdd?.entriesFor(ofAdd) ?? []).map(
        ([name, hash]) => [ADD_PREFIX + name, hash] as const,
      ),
      ...Object.entries(this.parentCode),
    ];
  }

  /**
   * The checkpoint of a run knows a function without a name by its text. A `write` has to go on after its action
   * was mended, so here the text counts only as a version, and a change gives a warning.
   */
  #subjectOf(exportName: string): CheckpointJob {
    const { action, shared } = this.plan.spec;
    const subject = { action, exportName, shared, isKeyed: false };
    if (action.kind !== 'text') return subject;
    this.versions.add({ [FUNCTION_ENTRY]: codeHashOf(action.text) }, { pid: undefined });
    const isNamed = identify(subject, this.path).action === action.name;
    return isNamed ? subject : { ...subject, action: { ...action, name: 'a function without a name' } };
  }
}
