import { createHash } from 'node:crypto';
import { types } from 'node:util';
import { classOf } from '../codec/classes.js';
import { EncodedData } from '../codec/encoded-data.js';
import { headOf, isError } from '../codec/error-parts.js';
import { orUndefined } from '../codec/or-undefined.js';
import { deserialize, serialize } from '../codec/v8-values.js';
import type { Layout } from '../protocol/formats.js';

// Equal values can be encoded as different bytes, so this walks the value itself.
// Checkpoints store the result: a change here needs a new format version.

/** A number that is the same for values whose clones are equal, whatever the order of their keys. */
export function fingerprint(value: unknown): number {
  return fingerprintsOf(value).content;
}

/**
 * Like `fingerprint`, but it also tells apart equal values that an action could tell apart: by the order of their
 * keys, by which of their parts are one object, by an error's class, or by how far a buffer can grow.
 */
export function exactFingerprint(value: unknown): number {
  return fingerprintsOf(value).exact;
}

/** What seeds the hashes of records with this layout. */
export function seedOf(layout: Layout): number {
  const { kind, ...rest } = JSON.parse(JSON.stringify({ ...layout, seed: undefined })) as Layout;
  // Checkpoints store sums of this seed, so the empty name has to stay in its place.
  return exactFingerprint({ kind, file: '', ...rest }) | 0;
}

/** What `fingerprint` and `exactFingerprint` give. For a primitive they are the same. */
export interface Fingerprints {
  readonly content: number;
  readonly exact: number;
}

export function fingerprintsOf(value: unknown): Fingerprints {
  if (typeof value !== 'object' || value === null) {
    const hash = new Hasher();
    addPrimitive(hash, value);
    return { content: hash.value, exact: hash.value };
  }
  const walk = new Walk(3);
  const content = walk.run(value);
  walk.details.number(content);
  return { content, exact: walk.details.value };
}

/** Whether a checkpoint of an older format would have recorded this fingerprint for `value`. */
export function matchesInVersion(version: 1 | 2, value: unknown, recorded: number): boolean {
  const matches = (candidate: unknown): boolean => new Walk(version).run(candidate) === recorded;
  // Version 1 took some values as they were, and others after V8 had copied them.
  return (
    matches(value) || (version === 1 && orUndefined(() => matches(deserialize(serialize(value)))) === true)
  );
}

type Parts = [kind: string, parts: Uint8Array | unknown[]];

/** Hashes one value, as the given version of the format does. */
class Walk {
  /** A hash of what only the exact fingerprint covers. */
  readonly details = new Hasher();
  /** For each object that was met: its hash, and how many meetings came before its first. */
  readonly #known = new Map<object, { hash: number; place: number }>();
  /** The same count for each buffer that was met, itself or through a view of all of it. */
  #buffers: Map<object, number> | undefined;
  #meetingCount = 0;
  #encodedData: EncodedData | undefined;

  constructor(private readonly version: 1 | 2 | 3) {}

  /** Gives the hash of the content. */
  run(value: unknown): number {
    const hash = new Hasher();
    this.#add(hash, value);
    return hash.value;
  }

  #add(hash: Hasher, value: unknown): void {
    if (typeof value !== 'object' || value === null) return addPrimitive(hash, value);
    hash.word(3);
    hash.number(this.#hashOf(this.#encodedData?.standInFor(value) ?? value));
  }

  #hashOf(value: object): number {
    const known = this.#known;
    const place = this.#meetingCount++;
    const earlier = known.get(value);
    this.details.word(earlier?.place ?? place);
    if (earlier) return earlier.hash;
    // Until the object is done, a cycle back to it counts as its number in the walk.
    const entry = { hash: -1 - known.size, place };
    known.set(value, entry);
    const hash = new Hasher();
    const [kind, parts] = this.version === 1 ? partsInVersion1(value) : this.#partsOf(value);
    hash.text(kind);
    if (parts instanceof Uint8Array) hash.bytes(parts);
    else for (const part of parts) this.#add(hash, part);
    return (entry.hash = hash.value);
  }

  /** Later versions also see what version 1 could not send: URLs, the fields of errors, and registered classes. */
  #partsOf(value: object): Parts {
    const { details } = this;
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === Array.prototype) return partsInVersion1(value);
    const registered = prototype === Object.prototype ? undefined : classOf(prototype);
    if (registered?.codec)
      return [`class ${registered.name}`, [this.#capture(registered.codec.encode(value))]];
    const [kind, parts] = prototype === Object.prototype ? partsInVersion1(value) : builtInPartsOf(value);
    if (parts instanceof Uint8Array) this.#noteMemory(value as ArrayBufferView | ArrayBuffer);
    else if (kind === 'Object' || kind === 'Error' || registered)
      for (const key of Object.keys(value)) details.text(key);
    if (kind === 'Error') details.text(describeClassOf(value));
    if (!registered) return [kind, parts];
    const fields = ArrayBuffer.isView(value) ? [] : entriesOf(value, Object.keys(value).sort());
    return [`class ${registered.name} ${kind}`, [parts, fields]];
  }

  /** Version 2 made no copy of what an `encode` gave, and so missed it when the next call changed the same object. */
  #capture(data: unknown): unknown {
    if (this.version === 2) return data;
    return (this.#encodedData ??= new EncodedData((object) => this.#known.has(object))).capture(data);
  }

  /** Notes how far a buffer can grow, and which views share it. Both survive the trip if a view covers its whole buffer. */
  #noteMemory(binary: ArrayBufferView | ArrayBuffer): void {
    const { details } = this;
    const buffer = ArrayBuffer.isView(binary) ? binary.buffer : binary;
    if (binary.byteLength !== buffer.byteLength) return;
    const { resizable, maxByteLength } = buffer as { resizable?: boolean; maxByteLength?: number };
    if (resizable) details.number(maxByteLength!);
    const earlier = (this.#buffers ??= new Map<object, number>()).get(buffer);
    if (earlier === undefined) this.#buffers.set(buffer, this.#meetingCount);
    else details.number(earlier);
  }
}

function addPrimitive(hash: Hasher, value: unknown): void {
  if (typeof value === 'number') {
    hash.word(1);
    hash.number(value);
  } else if (typeof value === 'string') {
    hash.word(2);
    hash.text(value);
  } else {
    hash.word(4);
    hash.text(`${typeof value} ${String(value)}`);
  }
}

/** What an error inherits from its class and still has when it arrives. */
function describeClassOf(error: object): string {
  const { base, subclass } = headOf(error);
  const code = orUndefined(() => Reflect.get(error, 'code') as unknown);
  return `${base} ${subclass} ${typeof code === 'string' || typeof code === 'number' ? code : ''}`;
}

function builtInPartsOf(value: object): Parts {
  if (value instanceof URL) return ['URL', [value.href]];
  if (value instanceof URLSearchParams) return ['URLSearchParams', [value.toString()]];
  if (!isError(value)) return partsInVersion1(value);
  const keys = new Set(['name', 'message', ...Object.getOwnPropertyNames(value)]);
  keys.delete('stack');
  const fields = [...keys].sort().map((key) => [key, orUndefined(() => Reflect.get(value, key) as unknown)]);
  return ['Error', fields.filter(([, field]) => typeof field !== 'function').flat()];
}

function partsInVersion1(value: object): Parts {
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

const LONG_TEXT = 1024;
const float = new DataView(new ArrayBuffer(8));

/** The hash that fingerprints are made with. Checkpoints store its values, so it can never change. */
class Hasher {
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
