import { fileURLToPath } from 'node:url';
import { ActionLoadError } from '../errors.js';
import type { ActionRef, OpenCommand, ScopeMode } from '../protocol/messages.js';
import { decodeThrown } from '../protocol/thrown.js';
import { encodeValue } from '../protocol/write-value.js';
import { BatchSizer } from './batch-sizer.js';

/** Long enough that the round trip between batches costs about 1%. A stop does not wait for a batch's end. */
const TARGET_BATCH_MS = 40;

let nextId = 1;

/** An action with its `shared` value: what a worker loads once, and then runs any number of batches in. */
export class Scope {
  readonly command: OpenCommand;
  readonly shared: Buffer;
  readonly sizer = new BatchSizer(TARGET_BATCH_MS);
  /** Once set, workers tear it down as soon as they are free. */
  isClosed = false;

  constructor(action: ActionRef, mode: ScopeMode, callers: string[], shared = encodeValue(undefined)) {
    this.command = { type: 'open', scope: nextId++, action, mode, callers };
    this.shared = shared;
  }

  get id(): number {
    return this.command.scope;
  }

  get label(): string {
    const { action } = this.command;
    if (action.kind === 'source') return 'the action';
    const module = action.module.startsWith('file:') ? fileURLToPath(action.module) : action.module;
    return `the action in ${module}`;
  }

  loadError(reason: string, thrown?: Buffer): ActionLoadError {
    return new ActionLoadError(
      `Cannot use ${this.label}: ${reason}`,
      thrown && { cause: decodeThrown(thrown) },
    );
  }
}
