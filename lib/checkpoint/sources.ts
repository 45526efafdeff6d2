import { versionOf } from '../protocol/definition.js';
import type { ActionRef } from '../protocol/messages.js';
import { fingerprint } from './fingerprint.js';
import { RecordKind } from './format.js';

/** Hashes of the text of an action: of its function, and of its module's file. Either can be unknown. */
interface SourceText {
  function?: number | undefined;
  file?: number | undefined;
}

function sourceTextOf(action: ActionRef): SourceText {
  if (action.kind === 'source') return { function: fingerprint(action.source) };
  if (action.kind === 'export') return { file: versionOf(action.module) };
  return { function: fingerprint(action.definition.source), file: action.definition.version };
}

/** Knows which source text made which stretch of the file. A source record begins each stretch. */
export class Sources {
  readonly #current: SourceText;
  readonly #stretches: { start: number; isOther: boolean }[] = [];

  constructor(action: ActionRef) {
    this.#current = sourceTextOf(action);
  }

  /** Whether results that are appended now would be put down to the right source. */
  get isUpToDate(): boolean {
    return this.#stretches.at(-1)?.isOther === false;
  }

  /** In the order of the file. */
  add(position: number, payload: Buffer): void {
    const recorded = JSON.parse(payload.toString('utf8', 8)) as SourceText;
    // The function is compared where it can be, since its file also changes for other reasons.
    const part = (['function', 'file'] as const).find(
      (key) => recorded[key] !== undefined && this.#current[key] !== undefined,
    );
    this.#stretches.push({
      start: position,
      isOther: part !== undefined && recorded[part] !== this.#current[part],
    });
  }

  /** Gives the payload that begins a stretch at the end of the file. */
  beginStretch(): Buffer {
    const payload = Buffer.from(' '.repeat(8) + JSON.stringify(this.#current).padEnd(8));
    payload.writeDoubleLE(RecordKind.Source);
    this.#stretches.push({ start: Infinity, isOther: false });
    return payload;
  }

  /** Version 1 had no source records, so all that it wrote lies before the first. */
  isFromVersion1(position: number): boolean {
    return position < (this.#stretches[0]?.start ?? Infinity);
  }

  isOther(position: number): boolean {
    const stretches = this.#stretches;
    for (let i = stretches.length - 1; i >= 0; i--)
      if (stretches[i]!.start <= position) return stretches[i]!.isOther;
    return false;
  }
}
