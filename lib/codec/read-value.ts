import { URL, URLSearchParams } from 'node:url';
import { newArray, readFloat64s, readInt32s } from './arrays.js';
import { classNamed, describeUnknownClass, type RegisteredClass } from './classes.js';
import { CloneError, explainDepth } from './clone-error.js';
import { createError, setErrorField } from './error-parts.js';
import { viewOf } from './integers.js';
import { summarize } from './summary.js';
import { GRAPH_HEADER, GraphTag, Tag } from './tags.js';
import { deserialize } from './v8-values.js';
import { createView } from './views.js';
import { encodeValue } from './write-value.js';

const CONSTANTS = [undefined, null, false, true];
/** An array for each length up to 24, which is filled with the character codes of one string at a time. */
const codeLists = Array.from({ length: 25 }, (_, length) => new Array<number>(length).fill(0));
const ResizableBuffer = ArrayBuffer as new (
  length: number,
  options: { maxByteLength: number },
) => ArrayBuffer;

/**
 * Decodes the value at `offset`. The result shares no memory with `bytes`.
 * An instance of a class that is not registered here is an error, unless `onUnknownClass` is given.
 */
export function readValue(bytes: Buffer, offset = 0, onUnknownClass?: (name: string) => void): unknown {
  return new ValueReader(bytes, offset, onUnknownClass).value();
}

/** Decodes the `rest` that `splitValue` gave. The value is built on `buffers` themselves, and empties that list. */
export function readSplitValue(rest: Buffer, buffers: ArrayBuffer[]): unknown {
  return new ValueReader(rest, 0, undefined, buffers).value();
}

function encodingOf(tag: number | undefined): BufferEncoding {
  return tag === Tag.Utf16 ? 'utf16le' : 'latin1';
}

function setField(object: object, key: string, value: unknown): void {
  if (key !== '__proto__') (object as Record<string, unknown>)[key] = value;
  else Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
}

/** A copy, since the next message may overwrite the bytes of this one. */
function arrayBufferOf(bytes: Buffer, maxByteLength?: number): ArrayBuffer {
  if (maxByteLength === undefined) return new Uint8Array(bytes).buffer;
  const buffer = new ResizableBuffer(bytes.length, { maxByteLength });
  new Uint8Array(buffer).set(bytes);
  return buffer;
}

/**
 * Under Jest this code runs in a sandbox, but V8's deserializer makes objects of the classes outside it, which
 * fail `instanceof` there. Such a value is copied once more, by code within the sandbox.
 */
function inThisRealm(value: unknown): unknown {
  return typeof value !== 'object' || value instanceof Object ? value : readValue(encodeValue(value));
}

/** What has to be remembered while a graph is read. A tree needs none of it. */
interface Graph {
  /** The next byte of the tail, which holds the characters of strings and the bytes of buffers. */
  tailAt: number;
  /** The joined strings that were last taken from the tail, and how many of their characters are used up. */
  chunk: string;
  chunkAt: number;
  /** By the numbers that later references give. */
  readonly objects: unknown[];
  readonly shapes: string[][];
  /** The errors whose fields follow the root. */
  readonly postponedErrors: object[];
}

/** Reads one value, in any of the forms that docs/checkpoint-format.md describes. */
class ValueReader {
  #graph: Graph | undefined;

  /** `at` is the next byte to read. */
  constructor(
    private readonly bytes: Buffer,
    private at: number,
    private readonly onUnknownClass: ((name: string) => void) | undefined,
    private readonly takenOut?: ArrayBuffer[],
  ) {}

  value(): unknown {
    const tag = this.#byte();
    // The commonest tags are handled here, in a method that is small enough for V8 to inline.
    if (tag === Tag.Int32) return this.#int32();
    if (tag === GraphTag.ShortText) return this.#text(this.#byte());
    if (tag === Tag.Float64) return this.bytes.readDoubleLE(this.#skip(8));
    return tag <= Tag.True ? CONSTANTS[tag] : this.#other(tag);
  }

  #other(tag: number): unknown {
    switch (tag) {
      case Tag.ShortLatin1:
        return this.#shortLatin1(this.#byte());
      case Tag.Object:
        return this.#members({}, this.#byte());
      case Tag.Array:
        return this.#array(this.#byte());
      case GraphTag.KnownShape:
        return this.#shaped(this.#graph!.shapes[this.#count()]!);
      case GraphTag.DenseArray:
        return this.#array(this.#count());
      case Tag.Latin1:
      case Tag.Utf16:
        return this.bytes.toString(encodingOf(tag), this.#skip(this.#count()), this.at);
      case Tag.Buffer:
        return Buffer.from(arrayBufferOf(this.#sized()));
      case Tag.TakenOut:
        this.#skip(4);
        return Buffer.from(this.#nextTakenOut());
      case Tag.V8:
        return inThisRealm(deserialize(this.#sized()));
      case Tag.Graph:
        return this.#root();
      case GraphTag.Text:
        return this.#text(this.#count());
      case GraphTag.Reference:
        return this.#graph!.objects[this.#count()];
      case GraphTag.Int32s:
        return this.#keep(this.#numbers(readInt32s, 4));
      case GraphTag.Float64s:
        return this.#keep(this.#numbers(readFloat64s, 8));
      case GraphTag.OtherArray:
        return this.#taggedMembers(this.#keep(new Array<unknown>(this.#count())));
      case GraphTag.NewShape: {
        const keys = Array.from({ length: this.#count() }, () => this.#string());
        this.#graph!.shapes.push(keys);
        return this.#shaped(keys);
      }
      case GraphTag.Members:
        return this.#members(this.#keep({}), this.#count());
      case GraphTag.BigInt: {
        const digits = this.#string();
        return digits.startsWith('-') ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
      }
      case GraphTag.Map: {
        const map = this.#keep(new Map<unknown, unknown>());
        while (!this.#skipIf(GraphTag.End)) map.set(this.value(), this.value());
        return map;
      }
      case GraphTag.Set: {
        const set = this.#keep(new Set<unknown>());
        while (!this.#skipIf(GraphTag.End)) set.add(this.value());
        return set;
      }
      case GraphTag.Date:
        return this.#keep(new Date(this.value() as number));
      case GraphTag.RegExp:
        return this.#keep(new RegExp(this.#string(), this.#string()));
      case GraphTag.Boxed:
        return this.#keep(Object(this.value()));
      case GraphTag.Url:
        return this.#keep(new URL(this.#string()));
      case GraphTag.UrlSearchParams:
        return this.#keep(new URLSearchParams(this.#string()));
      case GraphTag.ArrayBuffer:
        return this.#keep(this.#arrayBuffer(this.value() as number | undefined));
      case GraphTag.View:
        return this.#keepLater(() =>
          createView(this.#string(), (this.value() ?? this.#arrayBuffer()) as ArrayBuffer),
        );
      case GraphTag.Error:
        return this.#error(undefined);
      case GraphTag.Instance:
        return this.#instance(this.#class(false));
      case GraphTag.EncodedInstance:
        return this.#keepLater(() => this.#decoded(this.#class(true)));
      default:
        throw new Error(`the encoded value has an unknown tag, ${tag}`);
    }
  }

  /** Moves over `count` bytes, and gives the offset of the first. */
  #skip(count: number): number {
    return (this.at += count) - count;
  }

  /** Past the end it gives a number that is no tag, so that a value which is cut off fails to decode. */
  #byte(): number {
    return this.bytes[this.at++] ?? 255;
  }

  #int32(): number {
    const { bytes } = this;
    const at = this.#skip(4);
    return bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24);
  }

  #count(): number {
    return this.#int32() >>> 0;
  }

  #sized(): Buffer {
    return this.bytes.subarray(this.#skip(this.#count()), this.at);
  }

  #string(): string {
    return this.value() as string;
  }

  /** `Buffer.toString` calls into C++, which would double the time that it takes to decode a small object. */
  #shortLatin1(length: number): string {
    const { bytes } = this;
    const start = this.#skip(length);
    const codes = codeLists[length];
    if (!codes) return bytes.toString('latin1', start, this.at);
    for (let i = 0; i < length; i++) codes[i] = bytes[start + i] ?? 0;
    return String.fromCharCode(...codes);
  }

  #skipIf(tag: number): boolean {
    const isNext = this.bytes[this.at] === tag;
    if (isNext) this.at++;
    return isNext;
  }

  #root(): unknown {
    const header = this.#skip(GRAPH_HEADER);
    const tailAt = this.at + this.bytes.readUInt32LE(header + 5);
    this.#graph = { tailAt, chunk: '', chunkAt: 0, objects: [], shapes: [], postponedErrors: [] };
    try {
      const root = this.value();
      for (const error of this.#graph.postponedErrors) this.#errorFields(error);
      return root;
    } catch (error) {
      throw explainDepth(error);
    }
  }

  #text(length: number): string {
    const graph = this.#graph!;
    if (graph.chunkAt + length > graph.chunk.length) {
      const encoding = encodingOf(this.bytes[graph.tailAt]);
      graph.chunk = this.#nextOfTail().toString(encoding);
      graph.chunkAt = 0;
    }
    return graph.chunk.slice(graph.chunkAt, (graph.chunkAt += length));
  }

  #nextOfTail(): Buffer {
    const graph = this.#graph!;
    const start = graph.tailAt + 5;
    graph.tailAt = start + this.bytes.readUInt32LE(start - 4);
    return this.bytes.subarray(start, graph.tailAt);
  }

  #arrayBuffer(maxByteLength?: number): ArrayBuffer {
    const isTakenOut = this.bytes[this.#graph!.tailAt] === Tag.TakenOut;
    const bytes = this.#nextOfTail();
    if (!isTakenOut) return arrayBufferOf(bytes, maxByteLength);
    const buffer = this.#nextTakenOut();
    return maxByteLength === undefined ? buffer : arrayBufferOf(Buffer.from(buffer), maxByteLength);
  }

  #nextTakenOut(): ArrayBuffer {
    const buffer = this.takenOut?.shift();
    if (!buffer) throw new Error(`the encoded value has an unknown tag, ${Tag.TakenOut}`);
    return buffer;
  }

  /** Gives `object` the next number, by which references know it. */
  #keep<T>(object: T): T {
    this.#graph?.objects.push(object);
    return object;
  }

  /** For an object that can only be made after its parts, although its number comes before theirs. */
  #keepLater(make: () => unknown): unknown {
    const { objects } = this.#graph!;
    const id = objects.push(undefined) - 1;
    return (objects[id] = make());
  }

  #array(length: number): unknown[] {
    const array = this.#keep(newArray(length));
    for (let i = 0; i < length; i++) array[i] = this.value();
    return array;
  }

  #numbers(read: typeof readInt32s, size: number): number[] {
    const length = this.#count();
    return read(viewOf(this.bytes), this.#skip(size * length), length);
  }

  #shaped(keys: readonly string[]): object {
    const object = this.#keep({});
    for (const key of keys) setField(object, key, this.value());
    return object;
  }

  /** Reads a value with the tag `Members` into an object that exists already. */
  #taggedMembers(object: object): object {
    this.at++;
    return this.#members(object, this.#count());
  }

  #members(object: object, count: number): object {
    for (let i = 0; i < count; i++) setField(object, this.#string(), this.value());
    return object;
  }

  #error(prototype: object | undefined): object {
    const head = {
      base: this.#string(),
      subclass: this.#string(),
      name: this.#string(),
      message: this.#string(),
    };
    const error = this.#keep(createError(head));
    // The prototype comes before the fields, since a field is left out if the class already gives that value.
    if (prototype) Object.setPrototypeOf(error, prototype);
    if (this.value()) this.#graph!.postponedErrors.push(error);
    else this.#errorFields(error);
    return error;
  }

  #errorFields(error: object): void {
    while (!this.#skipIf(GraphTag.End)) {
      const [key, isEnumerable] = [this.#string(), this.value() as boolean];
      setErrorField(error, key, this.value(), isEnumerable);
    }
  }

  #class(hasCodec: boolean): RegisteredClass | undefined {
    const name = this.#string();
    const registered = classNamed(name);
    if (registered && hasCodec !== (registered.codec !== undefined)) {
      throw new CloneError(
        `the class ${name} was registered with \`encode\` and \`decode\` on one side only. Register it in the same way on both`,
      );
    }
    if (!registered && !this.onUnknownClass) throw new CloneError(describeUnknownClass(name));
    if (!registered) this.onUnknownClass?.(name);
    return registered;
  }

  /** The prototype comes last, so that none of its setters and methods runs. */
  #instance(registered: RegisteredClass | undefined): object {
    const instance = this.#skipIf(GraphTag.Error)
      ? this.#error(registered?.prototype)
      : (this.value() as object);
    this.#taggedMembers(instance);
    return registered ? (Object.setPrototypeOf(instance, registered.prototype) as object) : instance;
  }

  #decoded(registered: RegisteredClass | undefined): unknown {
    const data = this.value();
    try {
      return registered?.codec ? registered.codec.decode(data) : data;
    } catch (cause) {
      throw new CloneError(`the \`decode\` of ${registered?.name} threw ${summarize(cause)}`, { cause });
    }
  }
}
