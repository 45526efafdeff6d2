import { fileURLToPath } from 'node:url';
import { missingMethodHint } from '../../codec/class-traits.js';
import { summarize } from '../../codec/summary.js';
import { decodeThrown } from '../../codec/thrown.js';
import { ActionLoadError } from '../../errors.js';
import { BatchSizer } from '../../executor/batch-sizer.js';
import type { OnOutput, OnVersion } from '../../executor/executor.js';
import type { Formats } from '../../protocol/formats.js';
import type {
  ActionMode,
  ActionRef,
  FoldSpec,
  OpenCommand,
  Report,
  Warn,
  Warning,
} from '../../protocol/messages.js';
import { FailureStreaks } from './failure-streaks.js';

/** They are large, since a worker has to wait for the parent after each batch. */
const BATCH_LIMITS = { maxTasks: 32_768, maxBytes: 2 * 1024 * 1024 };

let nextId = 1;

/**
 * The names under which workers have found actions from `defineAction` exported. Such an action is otherwise known only by
 * its place in its file, so a worker that loads the file after an edit needs the name to find the right one.
 */
const exportNames = new Map<string, string>();

export interface ActionSettings {
  readonly action: ActionRef;
  readonly callers: string[];
  /** Encoded. */
  readonly shared: Buffer;
  readonly warn: Warn;
  readonly onOutput?: OnOutput | undefined;
  /**
   * Whether a task's output is read before its outcome even while `onOutput` is behind. That bounds memory only for a
   * caller that sends no further batch meanwhile, as a host's client does.
   */
  readonly outputGoesFirst?: boolean;
  readonly formats?: Formats | undefined;
  readonly fold?: FoldSpec | undefined;
  /** Workers are asked which code they have loaded only if this is given. */
  readonly onVersion?: OnVersion | undefined;
}

/** An action with its `shared` value: what a worker loads once, and then runs any number of batches of. */
export class ActionSpec {
  readonly id = nextId++;
  readonly sizer = new BatchSizer(BATCH_LIMITS);
  readonly failureStreaks: FailureStreaks;
  /** How many tasks the last worker to run out of descriptors or memory in this action had run by then. */
  tasksUntilShortage = Infinity;
  readonly #definitionKey: string;
  #isClosed = false;
  /** The version of its module's file that the caller loaded, or else the one that the first worker did. */
  #version: number | undefined;

  constructor(
    readonly settings: ActionSettings,
    readonly mode: ActionMode,
  ) {
    const { action } = settings;
    this.failureStreaks = new FailureStreaks(settings.warn);
    const definition = action.kind === 'defined' ? action.definition : undefined;
    this.#version = definition?.version;
    this.#definitionKey =
      action.kind === 'defined' ? `${action.module} ${this.#version} ${definition?.ordinal}` : '';
  }

  get command(): OpenCommand {
    const { action, callers, onOutput, formats, fold, onVersion } = this.settings;
    const exportName = exportNames.get(this.#definitionKey);
    return {
      type: 'open',
      actionId: this.id,
      action,
      mode: this.mode,
      callers,
      exportName,
      outputGoesFirst: this.settings.outputGoesFirst === true,
      marksOutput: !!onOutput,
      formats,
      fold: fold && { add: fold.add, initial: fold.initial, spansRanges: fold.spansRanges },
      reportsVersion: !!onVersion,
    };
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  get label(): string {
    const { action } = this.settings;
    if (action.kind === 'text') return 'the action';
    const module = action.module.startsWith('file:') ? fileURLToPath(action.module) : action.module;
    return `the action in ${module}`;
  }

  /** Workers then tear it down as soon as they are free. */
  close(): void {
    this.#isClosed = true;
  }

  /** A worker has loaded it. */
  opened({ exportName, version, code }: Report & { type: 'opened' }, pid: number | undefined): void {
    if (code) this.settings.onVersion?.(code, { pid });
    if (version === undefined) return;
    if ((this.#version ??= version) !== version) {
      // `onVersion` has been given the hashes of all files, and its owner warns in more detail.
      if (code) return;
      const remedy =
        'Start the program again, or call shrink() on its pool, if all results must come from one.';
      const message = `The file of ${this.label} has changed, so two versions of it are in use. ${remedy}`;
      this.settings.warn({ cause: `two versions of ${this.label}`, message });
    } else if (this.#definitionKey && exportName !== undefined) {
      exportNames.set(this.#definitionKey, exportName);
    }
  }

  teardownWarning(reason: string): Warning {
    const message = `The teardown of ${this.label} failed, so its worker is replaced: ${reason}`;
    return { cause: `teardown of ${this.label}`, message };
  }

  loadError(reason: string, thrown?: Buffer): ActionLoadError {
    const hint = thrown && missingMethodHint(summarize(decodeThrown(thrown)));
    return new ActionLoadError(
      [`Cannot use ${this.label}: ${reason}`, hint].filter(Boolean).join('\n'),
      thrown && { cause: decodeThrown(thrown) },
    );
  }
}
