import { types } from 'node:util';
import { isDense } from './arrays.js';

const { isProxy, isSharedArrayBuffer } = types;

/** Below this many objects and strings, a graph is as quick. */
const MIN_PARTS = 2000;
/** Strings can take twice their length, and V8 would only find out that a value is too large by copying it. */
const MAX_LENGTH = 256 * 1024 * 1024;
const MAX_DEPTH = 1000;
/** Remembering every object would cost as much as V8's whole work. This share is enough to end cycles. */
const REMEMBER_EVERY = 32;
const BUILT_IN_VIEW = /^(\w+\d\w*Array|Buffer)$/;

/** Whether `value` has many parts, all of which V8's serializer carries unchanged. It is quicker on those. */
export function isLargeAndPlain(value: unknown): boolean {
  const walk = new PlainDataWalk();
  return walk.accepts(value, 0) && walk.partCount >= MIN_PARTS;
}

class PlainDataWalk {
  partCount = 0;
  #length = 0;
  readonly #remembered = new Set<object>();

  accepts(value: unknown, depth: number): boolean {
    if (typeof value === 'object') return value === null || this.#object(value, depth + 1);
    if (typeof value !== 'string') return typeof value !== 'function' && typeof value !== 'symbol';
    this.partCount++;
    return (this.#length += value.length) < MAX_LENGTH;
  }

  #object(value: object, depth: number): boolean {
    if (this.#remembered.has(value)) return true;
    if (depth > MAX_DEPTH || isProxy(value)) return false;
    if (++this.partCount % REMEMBER_EVERY === 0 || depth < 2 || depth > REMEMBER_EVERY)
      this.#remembered.add(value);
    const prototype: unknown = Object.getPrototypeOf(value);
    if (Array.isArray(value))
      return (
        prototype === Array.prototype &&
        this.#items(value, isDense(value) ? value : Object.values(value), depth)
      );
    if (prototype === Object.prototype || prototype === null) {
      for (const key in value)
        if (!this.accepts((value as Record<string, unknown>)[key], depth)) return false;
      return true;
    }
    if (ArrayBuffer.isView(value)) {
      const { name } = value.constructor;
      const isBuiltIn = BUILT_IN_VIEW.test(name) && Reflect.get(globalThis, name) === value.constructor;
      return (
        isBuiltIn && !isSharedArrayBuffer(value.buffer) && (this.#length += value.byteLength) < MAX_LENGTH
      );
    }
    // V8 would drop the own fields of these.
    if (Object.keys(value).length > 0) return false;
    if (prototype === Date.prototype) return true;
    if (prototype === Set.prototype) return this.#items(value, [...(value as Set<unknown>)], depth);
    if (prototype !== Map.prototype) return false;
    const map = value as Map<unknown, unknown>;
    return this.#items(map, [...map.keys()], depth) && this.#items(map, [...map.values()], depth);
  }

  #items(owner: object, items: unknown[], depth: number): boolean {
    const { length } = items;
    if (length > REMEMBER_EVERY) this.#remembered.add(owner);
    this.#length += 4 * length;
    for (let i = 0; i < length; i++)
      if (typeof items[i] !== 'number' && !this.accepts(items[i], depth)) return false;
    return this.#length < MAX_LENGTH;
  }
}
