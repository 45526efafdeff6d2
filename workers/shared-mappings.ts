import { orUndefined } from '../lib/codec/or-undefined.js';
import type { SharedFileRef } from '../lib/protocol/messages.js';
import { garbageCollector } from './garbage.js';
import { type Mapping, mmap } from './mmap.js';
import { discountMapped } from './resident-memory.js';

// Taken before any action can replace them.
const { closeSync, constants, fstatSync, openSync, statSync } = process.getBuiltinModule('node:fs');
const { clearTimeout, setTimeout } = process.getBuiltinModule('node:timers');

/** This much is worth a collection at once. Less waits, so that a stream of short runs does not pay one each. */
const URGENT_BYTES = 32 * 1024 * 1024;
/** While an action keeps a view, the wait for the next collection doubles. */
const [FIRST_WAIT_MS, MAX_WAIT_MS] = [1000, 60_000];

/**
 * One mapped buffer. A `FinalizationRegistry` cannot release it: it also fires for a buffer that has been transferred,
 * whose memory lives on in another. So the buffer is held, and let go only for the length of a collection.
 */
class MappedBuffer {
  buffer: ArrayBuffer | undefined;
  readonly length: number;
  readonly #weak: WeakRef<ArrayBuffer>;
  readonly #unmap: () => void;

  constructor({ bytes, unmap }: Mapping) {
    const external = bytes.buffer as ArrayBuffer & { transfer?(): ArrayBuffer };
    this.length = bytes.length;
    // Node refuses an addon's buffer in a transfer list, but not a new one over the same memory.
    this.buffer = orUndefined(() => external.transfer?.()) ?? external;
    this.#weak = new WeakRef(this.buffer);
    this.#unmap = unmap;
    discountMapped(this.length);
  }

  get isTransferred(): boolean {
    return this.buffer?.byteLength === 0;
  }

  /** Call it after the collection. Gives true if the buffer did not survive that. */
  unmapIfCollected(): boolean {
    this.buffer = this.#weak.deref();
    if (this.buffer) return false;
    this.#unmap();
    discountMapped(-this.length);
    return true;
  }
}

const byAction = new Map<number, MappedBuffer[]>();
/** Those of closed actions, which are still mapped. */
let closed: MappedBuffer[] = [];
let unsweptBytes = 0;
let timer: NodeJS.Timeout | undefined;

/** Maps the buffers in the parent's file copy-on-write, all or none. */
export function mapShared(actionId: number, file: SharedFileRef): ArrayBuffer[] | undefined {
  const fd = orUndefined(() => openParentsFile(file));
  if (fd === undefined) return undefined;
  discountMapped(0);
  const mappings: Mapping[] = [];
  for (const { offset, length } of file.extents) {
    const mapping = orUndefined(() => mmap(fd, offset, length, 'private'));
    if (!mapping) break;
    mappings.push(mapping);
  }
  closeSync(fd);
  if (mappings.length < file.extents.length) return void mappings.forEach(({ unmap }) => unmap());
  const mapped = mappings.map((mapping) => new MappedBuffer(mapping));
  byAction.set(actionId, mapped);
  return mapped.map(({ buffer }) => buffer!);
}

/** Unmaps the action's buffers as soon as nothing reaches them. */
export function releaseShared(actionId: number): void {
  const mapped = byAction.get(actionId);
  if (!mapped) return;
  byAction.delete(actionId);
  closed = closed.concat(mapped);
  const isScheduled = unsweptBytes > 0;
  for (const { length } of mapped) unsweptBytes += length;
  if (unsweptBytes >= URGENT_BYTES) sweepAfter(0);
  else if (!isScheduled) sweepAfter(FIRST_WAIT_MS);
}

/** Whether a mapping will last as long as this worker, since nothing can tell when it is free. That is so after a transfer. */
export function hasStrandedMapping(): boolean {
  return closed.some(({ isTransferred }) => isTransferred || !garbageCollector());
}

/** The path leads to something else if the parent has closed the file, or if /proc is that of another namespace. */
function openParentsFile({ path, dev, ino }: SharedFileRef): number | undefined {
  const isMeant = (found: { dev: bigint; ino: bigint }): boolean => found.dev === dev && found.ino === ino;
  if (!isMeant(statSync(path, { bigint: true }))) return undefined;
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return isMeant(fstatSync(fd, { bigint: true })) ? fd : void closeSync(fd);
}

function sweepAfter(ms: number): void {
  clearTimeout(timer);
  timer = setTimeout(() => {
    if (sweep()) sweepAfter(Math.min(Math.max(2 * ms, FIRST_WAIT_MS), MAX_WAIT_MS));
  }, ms).unref();
}

/** Gives whether any buffer is still in use. No code of the action runs in between, so none is transferred unseen. */
function sweep(): boolean {
  unsweptBytes = 0;
  const candidates = closed.filter(({ isTransferred }) => !isTransferred);
  for (const each of candidates) each.buffer = undefined;
  garbageCollector()?.();
  const unmapped = new Set(candidates.filter((each) => each.unmapIfCollected()));
  closed = closed.filter((each) => !unmapped.has(each));
  return unmapped.size < candidates.length;
}
