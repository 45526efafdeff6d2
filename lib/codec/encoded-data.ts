import { URL, URLSearchParams } from 'node:url';
import { types } from 'node:util';
import { isDense } from './arrays.js';
import { traitsOf } from './class-traits.js';
import { classOf } from './classes.js';
import { kindOf, type ObjectKind } from './kinds.js';
import { orUndefined } from './or-undefined.js';
import { createView, viewNameOf } from './views.js';

/**
 * Copies what the `encode` of a registered class gives, while one value is walked.
 *
 * An `encode` may fill the same objects again for each instance, and a walk would take those for objects that it
 * has met before. But instances may also really share an object. So an object gets a new copy if it has changed
 * since its last one, and keeps that copy otherwise.
 */
export class EncodedData {
  readonly #copies = new WeakMap<object, object>();
  /** The objects whose copies are known to be current, since the last call of an `encode`. */
  #current = new Set<object>();

  /** `isMet` says whether the walk has already met an object outside any `encode`'s data. Such an object is not copied. */
  constructor(private readonly isMet: (object: object) => boolean) {}

  /** Call it as soon as `encode` has returned. */
  capture(data: unknown): unknown {
    if (!isObject(data)) return data;
    this.#current = new Set();
    // A `decode` may keep what it is given, so no two instances get the same outermost object.
    this.#copies.delete(data);
    return this.#copy(data);
  }

  /** The copy of `object`, if an `encode` has given it before. The walk takes that in its place, so the two arrive as one. */
  standInFor(object: object): object {
    return this.#copies.get(object) ?? object;
  }

  #copy(value: unknown): unknown {
    if (!isObject(value) || types.isProxy(value) || this.isMet(value)) return value;
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (classOf(prototype)?.codec) return value;
    const last = this.#copies.get(value);
    const isBinary = ArrayBuffer.isView(value);
    if (last && !isBinary && this.#matches(value, last, new Set())) return last;

    const copy = orUndefined(() => shellOf(value, kindOfObject(value)));
    if (!copy) return value;
    this.#copies.set(value, copy);
    this.#current.add(value);
    if (copy instanceof Map) {
      Map.prototype.forEach.call(value, (item, key) => copy.set(this.#copy(key), this.#copy(item)));
    } else if (copy instanceof Set) {
      Set.prototype.forEach.call(value, (item) => copy.add(this.#copy(item)));
    }
    if (!isBinary) this.#copyFields(value, copy, prototype);
    return Object.setPrototypeOf(copy, prototype) as object;
  }

  #copyFields(value: object, copy: object, prototype: object | null): void {
    const fields = copy as Record<string, unknown>;
    for (const key of Object.keys(value)) {
      const field = this.#copy(Reflect.get(value, key));
      if (key !== '__proto__') fields[key] = field;
      else Object.defineProperty(copy, key, { value: field, enumerable: true });
    }
    if (prototype === Object.prototype || prototype === Array.prototype) return;
    // An instance's hidden fields do not travel, and the walk has to see them to warn of that.
    for (const key of Reflect.ownKeys(value)) {
      if (!Object.hasOwn(copy, key))
        Object.defineProperty(copy, key, Object.getOwnPropertyDescriptor(value, key)!);
    }
  }

  /** `assumed` holds the objects that are being compared already, which ends cycles. */
  #matches(value: unknown, copy: unknown, assumed: Set<object>): boolean {
    if (Object.is(value, copy)) return true;
    if (!isObject(value) || !isObject(copy) || this.#copies.get(value) !== copy) return false;
    if (this.#current.has(value) || assumed.has(value)) return true;
    assumed.add(value);
    const [parts, copied] = [contentsOf(value), contentsOf(copy)];
    return (
      parts.length === copied.length && parts.every((part, i) => this.#matches(part, copied[i], assumed))
    );
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

function kindOfObject(value: object): ObjectKind {
  const prototype = Object.getPrototypeOf(value) as object | null;
  const isSpecial =
    types.isArgumentsObject(value) ||
    (!prototype && (types.isModuleNamespaceObject(value) || types.isExternal(value)));
  return isSpecial ? 'refused' : kindOf(value, traitsOf(prototype ?? Object.prototype));
}

/** A copy that lacks its fields and items. There is none of an error, or of an object that cannot change or travel. */
function shellOf(value: object, kind: ObjectKind): object | undefined {
  switch (kind) {
    case 'fields':
      // Without fields there is nothing to fill again, and the object may be a front for something inside Node.
      return Object.keys(value).length > 0 || Object.getPrototypeOf(value) === Object.prototype
        ? {}
        : undefined;
    case 'array':
      return new Array<unknown>((value as unknown[]).length);
    case 'map':
      return new Map();
    case 'set':
      return new Set();
    case 'date':
    case 'arrayBuffer':
      return structuredClone(value);
    case 'url':
      return new URL((value as URL).href);
    case 'urlSearchParams':
      return new URLSearchParams(value as URLSearchParams);
    case 'view': {
      const view = value as ArrayBufferView;
      return createView(viewNameOf(view), new Uint8Array(bytesIn(view)).buffer);
    }
    default:
      return undefined;
  }
}

function bytesIn(binary: ArrayBufferView | ArrayBuffer): Buffer {
  return ArrayBuffer.isView(binary)
    ? Buffer.from(binary.buffer, binary.byteOffset, binary.byteLength)
    : Buffer.from(binary);
}

/** All that an object holds, one level deep. */
function contentsOf(value: object): unknown[] {
  if (Array.isArray(value) && isDense(value)) return value;
  if (ArrayBuffer.isView(value) || types.isArrayBuffer(value)) return [bytesIn(value).toString('latin1')];
  if (types.isMap(value)) return [...value.keys(), ...value.values()];
  if (types.isSet(value)) return [...value];
  if (types.isDate(value)) return [value.getTime()];
  if (value instanceof URL || value instanceof URLSearchParams) return [value.toString()];
  return [
    Array.isArray(value) && value.length,
    ...Object.keys(value),
    ...(Object.values(value) as unknown[]),
  ];
}
