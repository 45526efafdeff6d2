import { dirname, relative } from 'node:path';
import { merge } from '../../checkpoint/code-entries.js';
import { exactFingerprint } from '../../checkpoint/fingerprint.js';
import type { Versions } from '../../checkpoint/versions.js';
import type { CodeVersion } from '../../protocol/messages.js';
import type { StorePlan } from '../../run/store/store.js';
import { type JobRecord, RecordedJob } from '../../write/resume/recorded-job.js';

/** All but the files that decides what a job makes. */
export interface Recipe extends JobRecord {
  /** It is drawn anew whenever any of the rest changes. */
  readonly generation: string;
  /** Fingerprints. */
  readonly reading: number;
  readonly output: number;
  readonly imported: number;
}

export interface OutputIdentity {
  readonly identity: unknown;
  /** What to call a change of that. */
  readonly otherIdentity: string;
  readonly version?: CodeVersion | undefined;
}

/** Says whether a job is still the recorded one, and keeps the record of its code up to date. It asks no worker. */
export class Generation {
  readonly id: string;
  /** Why the recorded job's work does not count, if it does not. */
  readonly change: string | undefined;
  readonly #job: RecordedJob;
  readonly #own: Pick<Recipe, 'reading' | 'output' | 'imported'>;
  readonly #resumed: Recipe | undefined;

  constructor(
    plan: StorePlan,
    private readonly versions: Versions,
    output: OutputIdentity,
    stored: Recipe | undefined,
  ) {
    const { action } = plan.spec;
    // Any edit that gives another action this place is a change of code too.
    const name = action.kind === 'defined' ? `action ${action.definition.ordinal}` : action.name;
    const job = (this.#job = new RecordedJob(plan.checkpoint!, plan, versions, name, output.version));
    const own = (this.#own = {
      reading: exactFingerprint(plan.source.files!.reading),
      output: exactFingerprint(output.identity),
      imported: exactFingerprint(job.imported),
    });
    if (stored && stored.reading !== own.reading) this.change = "the reader's options have changed";
    else if (stored && stored.output !== own.output) this.change = output.otherIdentity;
    else if (stored) this.change = job.differenceFrom(stored)?.replace(/^it /, 'the checkpoint ');
    // This also notes the code on disk, so that workers with other code are warned of.
    if (stored && job.mustRedo(stored))
      this.change ??= `the code has changed in ${job.describeEdits(stored)}`;
    if (stored && stored.imported !== own.imported)
      this.change ??= 'a file that the code imports has come, gone or changed';
    this.#resumed = this.change ? undefined : stored;
    if (this.#resumed) job.resume(this.#resumed);
    this.id = this.#resumed?.generation ?? Math.random().toString(36).slice(2, 10);
  }

  /** Code that has made nothing yet is left out. */
  toRecipe(hasMade: boolean): Recipe {
    const record = this.#job.toRecord(hasMade);
    // The record of a commit has room for only so many files.
    const versions = hasMade
      ? merge(this.#resumed?.versions ?? [], record.versions, this.versions.entries)
      : record.versions;
    return { ...record, ...this.#own, versions, generation: this.id };
  }
}

/** A folder is the same if the project has moved with it, or the checkpoint without it. */
export interface Place {
  readonly path: string;
  readonly fromCheckpoint: string;
}

export function placeOf(path: string, checkpoint: string): Place {
  return { path, fromCheckpoint: relative(dirname(checkpoint), path) };
}
