import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { classOf } from '../codec/classes.js';
import { isError } from '../codec/error-parts.js';
import { attempt } from '../codec/refusal.js';
import { deserialize, serialize } from '../codec/v8-values.js';

// Equal values can be encoded as different bytes, so this walks the value itself.
// Checkpoints store the result: a change here needs a new format version.

const LONG_TEXT = 1024;
const float = new DataView(new ArrayBuffer(8));

class Hash {
  #low = 0x2f6b1d37;
  #high = 0x5c8e44a1;

  /** 53 bits, so that it is an exact number. */
  get value(): number {
    return (this.#high >>> 11) * 2 ** 32 + (this.#low >>> 0);
  }

  word(word: number): void {
    const low = Math.imul(this.#low ^ word, 0x85ebca6b);
    const high = Math.imul(this.#high + word + (low >>> 13), 0xc2b2ae35);
    this.#low = low ^ (low >>> 15) ^ high;
    this.#high = high ^ (high >>> 16);
  }

  number(value: number): void {
    float.setFloat64(0, value);
    // NaN has many bit patterns.
    this.word(Number.isNaN(value) ? -1 : float.getInt32(0));
    this.word(Number.isNaN(value) ? -1 : float.getInt32(4));
  }

  text(text: string): void {
    this.word(text.length);
    if (text.length > LONG_TEXT) return this.bytes(Buffer.from(text, 'utf16le'));
    for (let i = 0; i < text.length; i++) this.word(text.charCodeAt(i));
  }

  bytes(bytes: Uint8Array): void {
    const digest = createHash('sha256').update(bytes).digest();
    for (let at = 0; at < 16; at += 4) this.word(digest.readInt32LE(at));
  }
}

/** A number that is the same for values whose clones are equal, whatever the order of their keys. */
export function fingerprint(value: unknown, partsOf: PartsOf = partsInVersion2): number {
  const hash = new Hash();
  add(hash, value, undefined, partsOf);
  return hash.value;
}

/** Version 1 took the fingerprint of some values as they were, and of others after V8 had copied them. */
export function matchesInVersion1(value: unknown, recorded: number): boolean {
  const matches = (candidate: unknown): boolean => fingerprint(candidate, partsInVersion1) === recorded;
  return matches(value) || attempt(() => matches(deserialize(serialize(value)))) === true;
}

type PartsOf = (value: object) => [kind: string, parts: Uint8Array | unknown[]];

function add(hash: Hash, value: unknown, known: Map<object, number> | undefined, partsOf: PartsOf): void {
  if (typeof value === 'number') {
    hash.word(1);
    hash.number(value);
  } else if (typeof value === 'string') {
    hash.word(2);
    hash.text(value);
  } else if (typeof value === 'object' && value !== null) {
    hash.word(3);
    hash.number(ofObject(value, known ?? new Map<object, number>(), partsOf));
  } else {
    hash.word(4);
    hash.text(`${typeof value} ${String(value)}`);
  }
}

function ofObject(value: object, known: Map<object, number>, partsOf: PartsOf): number {
  const earlier = known.get(value);
  if (earlier !== undefined) return earlier;
  // Until it is done, a cycle back to it counts as its place in the walk.
  known.set(value, -1 - known.size);
  const hash = new Hash();
  const [kind, parts] = partsOf(value);
  hash.text(kind);
  if (parts instanceof Uint8Array) hash.bytes(parts);
  else for (const part of parts) add(hash, part, known, partsOf);
  known.set(value, hash.value);
  return hash.value;
}

/** Version 2 also sees what version 1 could not send: URLs, the fields of errors, and registered classes. */
function partsInVersion2(value: object): ReturnType<PartsOf> {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === Array.prototype) return partsInVersion1(value);
  const registered = classOf(prototype);
  if (registered?.codec) return [`class ${registered.name}`, [registered.codec.encode(value)]];
  const [kind, parts] = builtInPartsOf(value);
  if (!registered) return [kind, parts];
  const fields = ArrayBuffer.isView(value) ? [] : entriesOf(value, Object.keys(value).sort());
  return [`class ${registered.name} ${kind}`, [parts, fields]];
}

function builtInPartsOf(value: object): ReturnType<PartsOf> {
  if (value instanceof URL) return ['URL', [value.href]];
  if (value instanceof URLSearchParams) return ['URLSearchParams', [value.toString()]];
  if (!isError(value)) return partsInVersion1(value);
  const keys = new Set(['name', 'message', ...Object.getOwnPropertyNames(value)]);
  keys.delete('stack');
  const fields = [...keys].sort().map((key) => [key, attempt(() => Reflect.get(value, key) as unknown)]);
  return ['Error', fields.filter(([, field]) => typeof field !== 'function').flat()];
}

function partsInVersion1(value: object): ReturnType<PartsOf> {
  if (Array.isArray(value)) return ['Array', [value.length, ...entriesOf(value, Object.keys(value))]];
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    if (ArrayBuffer.isView(value)) {
      const kind = Buffer.isBuffer(value) ? 'Buffer' : Object.prototype.toString.call(value);
      return [kind, new Uint8Array(value.buffer, value.byteOffset, value.byteLength)];
    }
    if (types.isAnyArrayBuffer(value)) return ['ArrayBuffer', new Uint8Array(value)];
    if (types.isMap(value)) return ['Map', [...value].flat()];
    if (types.isSet(value)) return ['Set', [...value]];
    if (types.isDate(value)) return ['Date', [value.getTime()]];
    if (types.isRegExp(value)) return ['RegExp', [value.source, value.flags]];
    if (types.isBoxedPrimitive(value)) return ['Boxed', [value.valueOf()]];
    // Not its stack, which changes when the project moves.
    if (types.isNativeError(value)) return ['Error', [value.name, value.message]];
  }
  return ['Object', entriesOf(value, Object.keys(value).sort())];
}

function entriesOf(value: object, keys: string[]): unknown[] {
  const entries: unknown[] = [];
  for (const key of keys) entries.push(key, (value as Record<string, unknown>)[key]);
  return entries;
}
