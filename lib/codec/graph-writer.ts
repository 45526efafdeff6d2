import { types } from 'node:util';
import { isDense, writeNumbers } from './arrays.js';
import { ByteWriter } from './byte-writer.js';
import { type ClassTraits, noteFlattened, traitsOf } from './class-traits.js';
import { classOf, type RegisteredClass } from './classes.js';
import { CloneError, explainDepth, MAX_VALUE_BYTES } from './clone-error.js';
import { cloneProblemOf } from './clone-problems.js';
import { EncodedData } from './encoded-data.js';
import { ERROR_KEYS, headOf, isError } from './error-parts.js';
import { GraphOutput } from './graph-output.js';
import { canHaveExtraFields, kindOf, type ObjectKind } from './kinds.js';
import { type CloneLoss, formatPath, type PathStep } from './loss.js';
import { ObjectIds } from './object-ids.js';
import { orUndefined } from './or-undefined.js';
import { writeNumber, writeSimple } from './primitives.js';
import { summarize } from './summary.js';
import { BEYOND_V8, GraphTag } from './tags.js';
import { viewNameOf } from './views.js';

const { isProxy } = types;
const MAX_THROWN_FIELD_BYTES = 64 * 1024 * 1024;
/** A deeper error gets its fields after the root, so that a long chain of causes needs no deep stack. */
const MAX_INLINE_ERROR_DEPTH = 200;
const PLAIN_DATA = 'Pass plain data in its place.';

export type Fields = Record<string, unknown>;

/** Walks one value of any kind, and writes it, refuses it, or notes what its copy will lack. */
export class GraphWriter {
  readonly #output: GraphOutput;
  readonly #ids = new ObjectIds();
  /** The keys that lead from the root to the current value, for messages. A method's `depth` says how many of them count. */
  readonly #path: PathStep[] = [];
  readonly #losses = new Map<string, CloneLoss>();
  readonly #postponedErrors: (() => void)[] = [];
  /** The instances whose `encode` gave the data that is being written. That data must not lead back to them. */
  readonly #encoding: object[] = [];
  #encodedData: EncodedData | undefined;
  #lastTraits: ClassTraits | undefined;
  #flags = 0;

  /**
   * The bytes of a writer with `trialFor` are thrown away. It only finds out whether a field of an error can travel,
   * before that other writer has written half of it.
   */
  constructor(
    private readonly out: ByteWriter,
    private readonly purpose: 'value' | 'thrown',
    private readonly trialFor?: GraphWriter,
  ) {
    const isLimited = trialFor && purpose === 'thrown';
    this.#output = new GraphOutput(out, isLimited ? MAX_THROWN_FIELD_BYTES : MAX_VALUE_BYTES);
  }

  /** `isFieldByField` treats an object as an error is treated: a field that cannot travel is left out. */
  writeRoot(value: unknown, isFieldByField = false): Iterable<CloneLoss> {
    try {
      if (isFieldByField) {
        this.#ids.add(value as object);
        this.#error(value as object, 0, false);
      } else {
        this.#value(value, 0);
      }
      for (const writeFields of this.#postponedErrors) writeFields();
    } catch (error) {
      throw explainDepth(error);
    }
    this.#output.finish(this.#flags);
    return this.#losses.values();
  }

  #member(value: unknown, depth: number, step: PathStep): void {
    if (typeof value === 'number') return writeNumber(this.out, value);
    if (typeof value === 'string') return this.#output.text(value);
    this.#path[depth] = step;
    this.#value(value, depth + 1);
  }

  #value(value: unknown, depth: number): void {
    const output = this.#output;
    if (typeof value === 'object' && value !== null) {
      if (this.trialFor && this.trialFor.#hasMet(value)) return;
      const known = this.#encodedData?.standInFor(value) ?? value;
      const id = this.#ids.idOf(known);
      if (id !== undefined) return this.#reference(value, id, depth);
      this.#ids.add(known);
      if (isProxy(value)) throw this.#refusal('Proxy', depth, PLAIN_DATA);
      const prototype = Object.getPrototypeOf(value) as object | null;
      if (prototype === Array.prototype && Array.isArray(value)) this.#array(value, depth);
      else if (prototype === Object.prototype && !Array.isArray(value)) this.#fields(value as Fields, depth);
      else this.#instance(value, prototype, depth);
    } else if (typeof value === 'string') {
      output.text(value);
    } else if (typeof value === 'bigint') {
      output.tag(GraphTag.BigInt);
      output.text(value.toString(16));
    } else if (!writeSimple(this.out, value)) {
      throw this.#refusal(typeof value, depth, PLAIN_DATA);
    }
  }

  #hasMet(object: object): boolean {
    return this.#ids.idOf(object) !== undefined;
  }

  #reference(value: object, id: number, depth: number): void {
    if (this.#encoding.includes(value)) {
      const remedy =
        'What its `encode` gives leads back to it, so `decode` could never be given that. Leave the cycle out.';
      throw this.#refusal(value.constructor.name, depth, remedy);
    }
    this.#output.counted(GraphTag.Reference, id);
  }

  #fields(object: Fields, depth: number): void {
    const keys = Object.keys(object);
    if (keys[0] === '0' && types.isArgumentsObject(object))
      throw this.#refusal('arguments', depth, 'Pass an array.');
    if (this.#output.shape(keys)) for (const key of keys) this.#member(object[key], depth, key);
    else this.#members(object, keys, depth);
  }

  #members(object: object, keys: string[], depth: number): void {
    const isArray = Array.isArray(object);
    this.#output.counted(GraphTag.Members, keys.length);
    for (const key of keys) {
      this.#output.text(key);
      this.#member((object as Fields)[key], depth, isArray && /^\d+$/.test(key) ? Number(key) : key);
    }
  }

  #array(array: unknown[], depth: number): void {
    const { length } = array;
    if (!isDense(array)) {
      this.#output.counted(GraphTag.OtherArray, length);
      this.#members(array, Object.keys(array), depth);
    } else if (!writeNumbers(this.out, array)) {
      this.#output.counted(GraphTag.DenseArray, length);
      for (let i = 0; i < length; i++) this.#member(array[i], depth, i);
    }
    if (length > 1000) this.#output.checkSize();
  }

  #instance(value: object, prototype: object | null, depth: number): void {
    const registered = classOf(prototype);
    if (registered?.codec) return this.#encoded(value, registered, depth);
    if (!prototype && types.isModuleNamespaceObject(value)) throw this.#refusal('module', depth, PLAIN_DATA);
    if (!prototype && types.isExternal(value)) throw this.#refusal('external', depth, PLAIN_DATA);
    const traits = traitsOf(prototype ?? Object.prototype);
    const kind = kindOf(value, traits);
    const isPlain =
      kind === 'fields' && traits.names.length + traits.inheritedValues.length + traits.methods.length === 0;
    if (!isPlain) this.#examine(value, kind, traits, registered !== undefined, depth);
    if (registered) {
      this.#flags |= BEYOND_V8;
      this.#output.tag(GraphTag.Instance);
      this.#output.text(registered.name);
    }
    this.#ofKind(value, kind, depth, registered !== undefined);
    if (!registered) return;
    this.#members(value, canHaveExtraFields(kind, value) ? Object.keys(value) : [], depth);
  }

  /** Refuses an object of which nothing would arrive, and notes one of which only a part would. */
  #examine(value: object, kind: ObjectKind, traits: ClassTraits, isRegistered: boolean, depth: number): void {
    const isRoot = depth === 0 && this.purpose === 'value' && !this.trialFor;
    if (kind !== 'refused' && !isRegistered && traits !== this.#lastTraits)
      noteFlattened((this.#lastTraits = traits));
    const problem = cloneProblemOf(value, kind, traits, isRegistered, isRoot);
    if (!problem) return;
    if (problem.lacks === undefined) throw this.#refusal(traits.name, depth, problem.remedy);
    this.#lose(traits.name, depth, problem.lacks, problem.remedy);
  }

  #encoded(value: object, { name, codec }: RegisteredClass, depth: number): void {
    this.#flags |= BEYOND_V8;
    this.#output.tag(GraphTag.EncodedInstance);
    this.#output.text(name);
    let data: unknown;
    try {
      data = codec?.encode(value);
    } catch (cause) {
      throw Object.assign(this.#refusal(name, depth, `Its \`encode\` threw ${summarize(cause)}`), { cause });
    }
    this.#encoding.push(value);
    this.#encodedData ??= new EncodedData((object) => this.#hasMet(object));
    this.#member(this.#encodedData.capture(data), depth, 'encoded');
    this.#encoding.pop();
  }

  #ofKind(value: object, kind: ObjectKind, depth: number, isRegistered: boolean): void {
    const output = this.#output;
    const parts = (tag: number, ...values: unknown[]): void => {
      output.tag(tag);
      for (const part of values) this.#value(part, depth);
    };
    switch (kind) {
      case 'fields':
        return this.#fields(value as Fields, depth);
      case 'array':
        return this.#array(value as unknown[], depth);
      case 'error':
        return this.trialFor ? undefined : this.#error(value, depth, isRegistered);
      case 'view':
        return this.#view(value as ArrayBufferView, depth);
      case 'date':
        return parts(GraphTag.Date, Date.prototype.getTime.call(value));
      case 'regExp':
        return parts(GraphTag.RegExp, (value as RegExp).source, (value as RegExp).flags);
      case 'boxed':
        return parts(GraphTag.Boxed, value.valueOf());
      case 'url':
      case 'urlSearchParams':
        this.#flags |= BEYOND_V8;
        return kind === 'url'
          ? parts(GraphTag.Url, (value as URL).href)
          : parts(GraphTag.UrlSearchParams, (value as URLSearchParams).toString());
      case 'arrayBuffer': {
        const { resizable, maxByteLength } = value as { resizable?: boolean; maxByteLength?: number };
        parts(GraphTag.ArrayBuffer, resizable ? maxByteLength : undefined);
        return this.#bytes(value as ArrayBuffer, 0, (value as ArrayBuffer).byteLength, depth);
      }
      case 'map':
        output.tag(GraphTag.Map);
        Map.prototype.forEach.call(value, (item: unknown, mapKey: unknown) => {
          this.#member(mapKey, depth, 'keys');
          this.#member(item, depth, { mapKey });
        });
        return output.tag(GraphTag.End);
      case 'set': {
        let place = 0;
        output.tag(GraphTag.Set);
        Set.prototype.forEach.call(value, (item: unknown) => this.#member(item, depth, place++));
        return output.tag(GraphTag.End);
      }
    }
  }

  #view(view: ArrayBufferView, depth: number): void {
    const { buffer, byteOffset, byteLength } = view;
    const name = viewNameOf(view);
    const isShared = types.isSharedArrayBuffer(buffer);
    if (isShared) {
      const remedy = 'Processes share no memory, so return what a task changes. Pass a copy to silence this.';
      this.#lose(name, depth, 'sharing its SharedArrayBuffer, as a copy', remedy);
    }
    this.#output.tag(GraphTag.View);
    this.#output.text(name);
    // Views of a whole buffer still share it on arrival. A view of a part takes only its own bytes along.
    if (!isShared && byteLength === buffer.byteLength) return this.#value(buffer, depth);
    this.#value(undefined, depth);
    this.#bytes(buffer, byteOffset, byteLength, depth);
  }

  #bytes(buffer: ArrayBufferLike, offset: number, length: number, depth: number): void {
    const bytes = orUndefined(() => new Uint8Array(buffer, offset, length));
    if (!bytes)
      throw this.#refusal('detached ArrayBuffer', depth, 'Its memory has been transferred elsewhere.');
    this.#output.bytes(bytes);
  }

  #error(error: object, depth: number, isRegistered: boolean): void {
    const head = orUndefined(() => headOf(error)) ?? headOf(new Error());
    const isPostponed = depth > MAX_INLINE_ERROR_DEPTH && this.#encoding.length === 0;
    this.#flags |= BEYOND_V8;
    this.#output.tag(GraphTag.Error);
    for (const part of [head.base, head.subclass, head.name, head.message, isPostponed])
      this.#value(part, depth);
    const own = orUndefined(() => Object.getOwnPropertyNames(error)) ?? [];
    const keys = new Set(
      isRegistered ? own : [...ERROR_KEYS.filter((key) => orUndefined(() => key in error)), ...own],
    );
    const writeFields = (at: number): void => {
      for (const key of keys) this.#errorField(error, key, at);
      this.#output.tag(GraphTag.End);
    };
    if (!isPostponed) return writeFields(depth);
    this.#postponedErrors.push(() => {
      this.#path[0] = 'cause';
      writeFields(1);
    });
  }

  /** A field that cannot travel is left out. Refusing the whole error for it would hide why the task failed. */
  #errorField(error: object, key: string, depth: number): void {
    const isEnumerable = orUndefined(() => Object.prototype.propertyIsEnumerable.call(error, key)) === true;
    const field = orUndefined(() => {
      const value: unknown = Reflect.get(error, key);
      if (this.#canTake(value)) return { value };
      const isErrorList = Array.isArray(value) && value.some(isError);
      return isErrorList
        ? { value: value.map((item: unknown) => (this.#canTake(item) ? item : summarize(item))) }
        : undefined;
    });
    if (field) {
      this.#output.text(key);
      this.#value(isEnumerable, depth);
      this.#member(field.value, depth, key);
    } else if (isEnumerable || key === 'cause') {
      this.#lose(
        'error',
        depth,
        `its field "${key}", which cannot be cloned`,
        'Pass on the parts that you need.',
      );
    }
  }

  #canTake(value: unknown): boolean {
    if (typeof value === 'string' && value.length < MAX_THROWN_FIELD_BYTES) return true;
    try {
      const trial = new GraphWriter(new ByteWriter(128), this.purpose, this);
      trial.#value(value, 0);
      trial.#output.checkSize();
      return true;
    } catch {
      return false;
    }
  }

  #lose(className: string, depth: number, lacks: string, remedy: string): void {
    const key = className + lacks;
    if (this.#losses.has(key)) return;
    this.#losses.set(key, { className, path: formatPath(this.#path.slice(0, depth)), lacks, remedy });
  }

  #refusal(what: string, depth: number, remedy: string): CloneError {
    const place = depth > 0 ? ` at ${formatPath(this.#path.slice(0, depth))}` : '';
    return new CloneError(`the ${what}${place} could not be cloned. ${remedy}`);
  }
}
