import { fileURLToPath } from 'node:url';
import { decodeThrown } from '../codec/thrown.js';
import { encodeValue } from '../codec/write-value.js';
import { ActionLoadError } from '../errors.js';
import { BatchSizer } from '../executor/batch-sizer.js';
import type { ActionMode, ActionRef, OpenCommand } from '../protocol/messages.js';

/** Long enough that the round trip between batches costs about 1%. A stop does not wait for a batch's end. */
const TARGET_BATCH_MS = 40;

let nextId = 1;

/** An action with its `shared` value: what a worker loads once, and then runs any number of batches of. */
export class ActionSpec {
  readonly command: OpenCommand;
  readonly shared: Buffer;
  readonly sizer = new BatchSizer(TARGET_BATCH_MS);
  #isClosed = false;

  constructor(action: ActionRef, mode: ActionMode, callers: string[], shared = encodeValue(undefined)) {
    this.command = { type: 'open', actionId: nextId++, action, mode, callers };
    this.shared = shared;
  }

  get id(): number {
    return this.command.actionId;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  get label(): string {
    const { action } = this.command;
    if (action.kind === 'source') return 'the action';
    const module = action.module.startsWith('file:') ? fileURLToPath(action.module) : action.module;
    return `the action in ${module}`;
  }

  /** Workers then tear it down as soon as they are free. */
  close(): void {
    this.#isClosed = true;
  }

  teardownWarning(reason: string): string {
    return `The teardown of ${this.label} failed, so its worker is replaced: ${reason}`;
  }

  loadError(reason: string, thrown?: Buffer): ActionLoadError {
    return new ActionLoadError(
      `Cannot use ${this.label}: ${reason}`,
      thrown && { cause: decodeThrown(thrown) },
    );
  }
}
