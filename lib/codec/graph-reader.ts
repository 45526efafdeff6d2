import { URL, URLSearchParams } from 'node:url';
import { newArray, readFloat64s, readInt32s } from './arrays.js';
import { classNamed, describeUnknownClass, type RegisteredClass } from './classes.js';
import { createError, setErrorField } from './error-parts.js';
import { viewOf } from './integers.js';
import { CloneError, explainDepth } from './refusal.js';
import { summarize } from './summary.js';
import { constantOf, GRAPH_HEADER, GraphTag, Tag } from './tags.js';
import { createView } from './views.js';

const ResizableBuffer = ArrayBuffer as new (
  length: number,
  options: { maxByteLength: number },
) => ArrayBuffer;

/** Decodes the graph whose header starts at `offset`. Without `onUnknownClass`, such a class is an error. */
export function readGraph(bytes: Buffer, offset: number, onUnknownClass?: (name: string) => void): unknown {
  try {
    return new GraphReader(bytes, offset, onUnknownClass).readRoot();
  } catch (error) {
    throw explainDepth(error);
  }
}

function setField(object: object, key: string, value: unknown): void {
  if (key !== '__proto__') (object as Record<string, unknown>)[key] = value;
  else Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
}

class GraphReader {
  readonly #view: DataView;
  /** The next byte of the structure, and of the tail. */
  #at: number;
  #tailAt: number;
  #chunk = '';
  #chunkAt = 0;
  readonly #objects: unknown[] = [];
  readonly #shapes: string[][] = [];
  readonly #postponedErrors: object[] = [];

  constructor(
    private readonly bytes: Buffer,
    offset: number,
    private readonly onUnknownClass: ((name: string) => void) | undefined,
  ) {
    this.#view = viewOf(bytes);
    this.#at = offset + GRAPH_HEADER;
    this.#tailAt = this.#at + this.#view.getUint32(offset + 5, true);
  }

  readRoot(): unknown {
    const root = this.#value();
    for (const error of this.#postponedErrors) this.#errorFields(error);
    return root;
  }

  #value(): unknown {
    const view = this.#view;
    const tag = view.getUint8(this.#at++);
    // The commonest tags are handled here, in a method that is small enough for V8 to inline.
    if (tag === Tag.Int32) return view.getInt32((this.#at += 4) - 4, true);
    if (tag === GraphTag.ShortText) return this.#text(view.getUint8(this.#at++));
    if (tag === Tag.Float64) return view.getFloat64((this.#at += 8) - 8, true);
    if (tag <= Tag.True) return constantOf(tag);
    return tag === GraphTag.KnownShape ? this.#shaped(this.#shapes[this.#count()]!) : this.#other(tag);
  }

  #other(tag: number): unknown {
    switch (tag) {
      case GraphTag.Text:
        return this.#text(this.#count());
      case GraphTag.Reference:
        return this.#objects[this.#count()];
      case GraphTag.DenseArray: {
        const length = this.#count();
        const array = this.#keep(newArray(length));
        for (let i = 0; i < length; i++) array[i] = this.#value();
        return array;
      }
      case GraphTag.Int32s:
      case GraphTag.Float64s: {
        const [length, start] = [this.#count(), this.#at];
        this.#at += length * (tag === GraphTag.Int32s ? 4 : 8);
        return this.#keep((tag === GraphTag.Int32s ? readInt32s : readFloat64s)(this.#view, start, length));
      }
      case GraphTag.OtherArray:
        return this.#taggedMembers(this.#keep(new Array<unknown>(this.#count())));
      case GraphTag.NewShape: {
        const keys = Array.from({ length: this.#count() }, () => this.#string());
        this.#shapes.push(keys);
        return this.#shaped(keys);
      }
      case GraphTag.Members:
        return this.#members(this.#keep({}));
      case GraphTag.BigInt: {
        const digits = this.#string();
        return digits.startsWith('-') ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
      }
      case GraphTag.Map: {
        const map = this.#keep(new Map<unknown, unknown>());
        while (!this.#skipEnd()) map.set(this.#value(), this.#value());
        return map;
      }
      case GraphTag.Set: {
        const set = this.#keep(new Set<unknown>());
        while (!this.#skipEnd()) set.add(this.#value());
        return set;
      }
      case GraphTag.Date:
        return this.#keep(new Date(this.#value() as number));
      case GraphTag.RegExp:
        return this.#keep(new RegExp(this.#string(), this.#string()));
      case GraphTag.Boxed:
        return this.#keep(Object(this.#value()));
      case GraphTag.Url:
        return this.#keep(new URL(this.#string()));
      case GraphTag.UrlSearchParams:
        return this.#keep(new URLSearchParams(this.#string()));
      case GraphTag.ArrayBuffer:
        return this.#keep(this.#arrayBuffer(this.#value() as number | undefined));
      case GraphTag.View:
        return this.#keepLater(() =>
          createView(this.#string(), (this.#value() ?? this.#arrayBuffer()) as ArrayBuffer),
        );
      case GraphTag.Error:
        return this.#error(undefined);
      case GraphTag.Instance:
        return this.#instance(this.#class(false));
      case GraphTag.EncodedInstance:
        return this.#keepLater(() => this.#decoded(this.#class(true)));
      default:
        return constantOf(tag);
    }
  }

  #count(): number {
    return this.#view.getUint32((this.#at += 4) - 4, true);
  }

  #string(): string {
    return this.#value() as string;
  }

  #skipEnd(): boolean {
    const isEnd = this.#view.getUint8(this.#at) === GraphTag.End;
    if (isEnd) this.#at++;
    return isEnd;
  }

  #text(length: number): string {
    if (this.#chunkAt + length > this.#chunk.length) {
      const encoding = this.bytes[this.#tailAt] === Tag.Utf16 ? 'utf16le' : 'latin1';
      this.#chunk = this.#nextOfTail().toString(encoding);
      this.#chunkAt = 0;
    }
    return this.#chunk.slice(this.#chunkAt, (this.#chunkAt += length));
  }

  #nextOfTail(): Buffer {
    const start = this.#tailAt + 5;
    this.#tailAt = start + this.#view.getUint32(start - 4, true);
    return this.bytes.subarray(start, this.#tailAt);
  }

  /** It copies the bytes, since the next message may overwrite those of this one. */
  #arrayBuffer(maxByteLength?: number): ArrayBuffer {
    const bytes = this.#nextOfTail();
    if (maxByteLength === undefined) return new Uint8Array(bytes).buffer;
    const buffer = new ResizableBuffer(bytes.length, { maxByteLength });
    new Uint8Array(buffer).set(bytes);
    return buffer;
  }

  /** Gives `object` the next number, by which references know it. */
  #keep<T>(object: T): T {
    this.#objects.push(object);
    return object;
  }

  /** For an object that can only be made after its parts, although its number comes before theirs. */
  #keepLater(make: () => unknown): unknown {
    const id = this.#objects.push(undefined) - 1;
    return (this.#objects[id] = make());
  }

  #shaped(keys: readonly string[]): object {
    const object = this.#keep({});
    for (const key of keys) setField(object, key, this.#value());
    return object;
  }

  #taggedMembers(object: object): object {
    this.#at++;
    return this.#members(object);
  }

  #members(object: object): object {
    for (let left = this.#count(); left > 0; left--) setField(object, this.#string(), this.#value());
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
    if (this.#value()) this.#postponedErrors.push(error);
    else this.#errorFields(error);
    return error;
  }

  #errorFields(error: object): void {
    while (!this.#skipEnd()) {
      const [key, isEnumerable] = [this.#string(), this.#value() as boolean];
      setErrorField(error, key, this.#value(), isEnumerable);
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
    const tag = this.#view.getUint8(this.#at);
    if (tag === GraphTag.Error) this.#at++;
    const instance = tag === GraphTag.Error ? this.#error(registered?.prototype) : (this.#value() as object);
    this.#taggedMembers(instance);
    return registered ? (Object.setPrototypeOf(instance, registered.prototype) as object) : instance;
  }

  #decoded(registered: RegisteredClass | undefined): unknown {
    const data = this.#value();
    try {
      return registered?.codec ? registered.codec.decode(data) : data;
    } catch (cause) {
      throw new CloneError(`the \`decode\` of ${registered?.name} threw ${summarize(cause)}`, { cause });
    }
  }
}
