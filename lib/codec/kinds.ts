import { URL, URLSearchParams } from 'node:url';
import { types } from 'node:util';
import { type ClassTraits, conversionOf, hiddenStateOf, unlistedFieldsOf } from './class-traits.js';
import { classOf } from './classes.js';
import { ERROR_KEYS, isError } from './error-parts.js';

/** How an object travels. One of kind `fields` is copied as its own enumerable fields. */
export type ObjectKind =
  | 'fields'
  | 'array'
  | 'view'
  | 'error'
  | 'url'
  | 'urlSearchParams'
  | 'map'
  | 'set'
  | 'date'
  | 'regExp'
  | 'boxed'
  | 'arrayBuffer'
  | 'refused';

export function kindOf(value: object, traits: ClassTraits): ObjectKind {
  if (Array.isArray(value)) return 'array';
  if (traits.nativeBase === undefined) {
    if (value instanceof URL) return 'url';
    return value instanceof URLSearchParams ? 'urlSearchParams' : 'fields';
  }
  if (ArrayBuffer.isView(value)) return 'view';
  if (types.isDate(value)) return 'date';
  if (types.isMap(value)) return 'map';
  if (types.isSet(value)) return 'set';
  if (isError(value)) return 'error';
  if (types.isRegExp(value)) return 'regExp';
  if (types.isArrayBuffer(value)) return 'arrayBuffer';
  // Bun implements these two natively.
  if (value instanceof URL) return 'url';
  if (value instanceof URLSearchParams) return 'urlSearchParams';
  return types.isBoxedPrimitive(value) && !types.isSymbolObject(value) ? 'boxed' : 'refused';
}

/** Whether an object of this kind can have own fields that are no part of what it holds. */
export function canHaveExtraFields(kind: ObjectKind, value: object): boolean {
  if (kind === 'boxed') return !types.isStringObject(value);
  return kind !== 'fields' && kind !== 'array' && kind !== 'view' && kind !== 'error';
}

/** What the copy of an object will lack, in words, if that could change an answer without an error. */
export function lackOf(
  value: object,
  kind: ObjectKind,
  traits: ClassTraits,
  isRegistered: boolean,
): string | undefined {
  if (isRegistered) return kind === 'fields' ? unlistedFieldsOf(value) : undefined;
  if (kind === 'fields')
    return hiddenStateOf(value, traits) ?? conversionOf(traits) ?? registeredBaseOf(value);
  const [extra] = canHaveExtraFields(kind, value) ? Object.keys(value) : [];
  if (extra !== undefined) return `its field "${extra}"`;
  // What is left is for subclasses. Those that Node itself has arrive as themselves.
  if (
    traits.name === traits.nativeBase ||
    ['URL', 'URLSearchParams', 'Buffer', 'DOMException'].includes(traits.name)
  )
    return undefined;
  if (kind === 'url' || kind === 'urlSearchParams') return 'its class';
  if (traits.hasPrivateFields) return 'its #private fields';
  const getter = traits.inheritedValues.find(
    (key) => !Object.hasOwn(value, key) && !ERROR_KEYS.includes(key),
  );
  if (getter !== undefined) return `its "${getter}", which is no own field`;
  // Node's errors have a `toString` that only adds their code.
  const isNodeError = kind === 'error' && String(Reflect.get(value, 'code')).startsWith('ERR_');
  return (isNodeError ? undefined : conversionOf(traits)) ?? overrideOf(traits) ?? registeredBaseOf(value);
}

/** The copy would answer with the built-in method in its place. */
function overrideOf({ methods, nativeBase = '' }: ClassTraits): string | undefined {
  const { prototype = {} } = Object(Reflect.get(globalThis, nativeBase)) as { prototype?: object };
  const name = methods.find((method) => method !== 'toString' && method in prototype);
  return name && `its own ${name}`;
}

function registeredBaseOf(value: object): string | undefined {
  for (let link: object | null = value; link; link = Object.getPrototypeOf(link) as object | null) {
    const base = classOf(link);
    if (base) return `its class, although that extends the registered ${base.name}`;
  }
  return undefined;
}

const boundClasses = new WeakMap<ClassTraits, boolean>();

/** Whether an object without fields is a front for something in Node's C++, as a `Blob` is on Node 20. */
export function isBoundToProcess(value: object, traits: ClassTraits): boolean {
  let isBound = boundClasses.get(traits);
  if (isBound !== undefined) return isBound;
  try {
    process.getBuiltinModule('node:v8').serialize(value);
    isBound = false;
  } catch {
    isBound = true;
  }
  boundClasses.set(traits, isBound);
  return isBound;
}
