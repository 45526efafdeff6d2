import { FUNCTION_ENTRY } from '../protocol/code-version.js';
import type { ActionRef, Warning } from '../protocol/messages.js';
import { type CodeEntries, differingNames, merge } from './code-entries.js';
import { CurrentCode, entriesOfModule } from './current-code.js';
import { inexactWarning } from './errors.js';
import { fingerprint } from './fingerprint.js';
import { RecordKind } from './format.js';
import { fingerprintsOfShared } from './identity.js';
import type { StoredRecord } from './reader.js';
import { otherCodeWarning, type Versions } from './versions.js';

/** The JSON of the record that begins an epoch. */
interface EpochRecord {
  code?: CodeEntries;
  /** The exact fingerprint of the job's `shared`. */
  shared?: number;
  /** Format 2 has these two instead: the fingerprint of the function's text, and the hash of its module's file. */
  function?: number;
  file?: number;
}

interface Epoch {
  readonly start: number;
  readonly record: EpochRecord;
  restoredCount: number;
}

/** What has to be known of a run, to compare it with those that wrote the file. */
export interface EpochsJob {
  path: string;
  action: ActionRef;
  /** The files that started the run. The imports of a plain function start from the first. */
  callers: string[];
  /** Encoded. */
  shared: Buffer;
  versions: Versions;
  redoOnCodeChange?: boolean;
  warn(warning: Warning): void;
}

/**
 * An epoch is a part of the file whose results were made with the same code and the same `shared`.
 * This knows each, begins a new one when needed, and warns if results are restored from one that is unlike this run.
 */
export class Epochs {
  readonly #epochs: Epoch[] = [];
  /** How many of the file's results have not been restored. */
  #unrestoredCount = 0;
  /** What `versions.entries` was when a result was last saved. While it stays the same, no new epoch is due. */
  #checkedFor: CodeEntries | undefined;
  readonly #current: CurrentCode;
  /** Whether the results after the epoch record that was added last are to be passed over, as if they were not there. */
  isLatestRedone: boolean;

  constructor(private readonly job: EpochsJob) {
    this.#current = new CurrentCode(job.action, job.callers, job.redoOnCodeChange === true);
    // Results of format 1 come before any epoch, and nothing says which code made them.
    this.isLatestRedone = job.redoOnCodeChange === true;
  }

  get #shared(): number {
    return fingerprintsOfShared(this.job.shared).exact;
  }

  /** Takes in the record that begins an epoch. Records come in the order of the file. */
  add({ position: start, payload }: StoredRecord): void {
    const record = JSON.parse(payload.toString('utf8', 8)) as EpochRecord;
    this.#epochs.push({ start, record, restoredCount: 0 });
    if (this.job.redoOnCodeChange) this.isLatestRedone = this.#isOfOtherCode(record);
  }

  /** The file holds one more result. */
  noteRecorded(): void {
    this.#unrestoredCount++;
  }

  /** The version of the format that wrote the result at `position`. Version 1 had no epochs. */
  formatAt(position: number): 1 | 2 | 3 {
    const record = this.#at(position)?.record;
    return record ? (record.code ? 3 : 2) : 1;
  }

  noteRestored(position: number): void {
    const epoch = this.#at(position);
    if (epoch && epoch.restoredCount++ === 0 && (epoch.record.shared ?? this.#shared) !== this.#shared)
      this.job.warn(inexactWarning('shared', '"shared"', this.job.path));
    if (--this.#unrestoredCount === 0 && this.#checkedFor) this.review();
  }

  /** Call it before each result is saved. Gives the payload of a record that has to come first, if any. */
  beginIfDue(): Buffer | undefined {
    const { entries } = this.job.versions;
    if (this.#checkedFor === entries) return undefined;
    this.#checkedFor = entries;
    if (this.#unrestoredCount === 0) this.review();
    const record = { code: entries.length > 0 ? entries : this.#current.own, shared: this.#shared };
    const json = JSON.stringify(record);
    if (json === JSON.stringify(this.#epochs.at(-1)?.record)) return undefined;
    this.#epochs.push({ start: Infinity, record, restoredCount: 0 });
    const payload = Buffer.from(' '.repeat(8) + json);
    payload.writeDoubleLE(RecordKind.Epoch);
    return payload;
  }

  /** Warns of the restored results that other code made. Call it only once their number is final. */
  review(): void {
    const used = this.#epochs.filter(({ restoredCount }) => restoredCount > 0).reverse();
    const { entries } = this.job.versions;
    // If all is restored, no worker loads the action, and the recorded files are taken as they are now.
    let reference =
      entries.length > 0
        ? entries
        : this.#current.entriesFor(used.flatMap(({ record }) => this.#codeOf(record)));
    let count = 0;
    const names = new Set<string>();
    for (const { record, restoredCount } of used) {
      const code = this.#codeOf(record);
      // Where this run knows nothing of a file, the latest epoch that does is what the others are compared with.
      const known = new Map(reference);
      reference = merge(
        reference,
        [...new Map(code)].filter(([name]) => !known.has(name)),
      );
      const differing = differingNames(code, reference);
      if (differing.length > 0) count += restoredCount;
      for (const name of differing) names.add(name);
    }
    const subject = count === 1 ? '1 result' : `${count} results`;
    if (count > 0) this.job.warn(otherCodeWarning(subject, this.job.path, [...names]));
  }

  #at(position: number): Epoch | undefined {
    return this.#epochs.findLast(({ start }) => start <= position);
  }

  #codeOf({ code, function: print, file }: EpochRecord): CodeEntries {
    const { action } = this.job;
    if (code) return code;
    if (action.kind !== 'text') return entriesOfModule(action.module, file);
    return print === fingerprint(action.text) ? this.#current.own : [[FUNCTION_ENTRY, 'another']];
  }

  #isOfOtherCode(record: EpochRecord): boolean {
    const code = this.#codeOf(record);
    return this.job.versions.mustRedo(code, this.#current.entriesFor(code));
  }
}
