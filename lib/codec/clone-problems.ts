import type { ClassTraits } from './class-traits.js';
import { classOf } from './classes.js';
import { ERROR_KEYS } from './error-parts.js';
import { canHaveExtraFields, type ObjectKind } from './kinds.js';
import { orUndefined } from './or-undefined.js';

/** Every object has these, so a copy that has lost the ones of its class gives another answer, with no error. */
const CONVERSIONS = ['toString', 'toJSON', 'valueOf', String(Symbol.toPrimitive)];

interface CloneProblem {
  /** What the copy would lack. Without it, nothing of use would arrive, and the object is refused. */
  lacks?: string;
  remedy: string;
}

/** Says what is wrong with copying an instance, if anything is, and what the user can do about it. */
export function cloneProblemOf(
  value: object,
  kind: ObjectKind,
  traits: ClassTraits,
  isRegistered: boolean,
  isRoot: boolean,
): CloneProblem | undefined {
  const { name } = traits;
  if (kind === 'refused') return { remedy: remedyForRefused(name) };
  const lack = lackOf(value, kind, traits, isRegistered);
  if (!lack) return undefined;
  const isEmptyCopy = kind === 'fields' && Object.keys(value).length === 0 && hiddenStateOf(value, traits);
  if (isEmptyCopy && (isRoot || isBoundToProcess(value)))
    return { remedy: `It has no fields that can travel, and would arrive as {}. ${withCodec(name)}` };
  const lacks = isEmptyCopy ? 'any of its state' : lack;
  if (name === traits.nativeBase || name === 'Object')
    return { lacks, remedy: 'Put that into a field of a plain object.' };
  const needsCodec = isEmptyCopy || traits.hasPrivateFields || /symbols|enumerable/.test(lack);
  return {
    lacks,
    remedy: needsCodec ? withCodec(name) : `Call registerClass(${name}) in the action's module.`,
  };
}

function remedyForRefused(name: string): string {
  if (name === 'Promise') return 'Await it first.';
  if (!/Generator$|Iterator/.test(name)) return withCodec(name);
  return 'Only `write` unrolls a generator or an iterator, and only as the whole result. Put its values into an array.';
}

function withCodec(name: string): string {
  return `Pass plain data in its place, or call registerClass(${name}, { encode, decode }).`;
}

/** What the copy of an object will lack, in words, if that could change an answer without an error. */
function lackOf(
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
  // The remaining checks are for the user's subclasses. Built-in classes arrive as themselves.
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

/** Names a method that overrides one of a built-in class. The copy would silently run the built-in one. */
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

/** The state of `instance` that a copy of its own enumerable fields lacks, in words. */
function hiddenStateOf(instance: object, traits: ClassTraits): string | undefined {
  if (traits.hasPrivateFields) return 'its #private fields';
  const inherited = traits.inheritedValues.find((key) => !Object.hasOwn(instance, key));
  return inherited === undefined ? unlistedFieldsOf(instance) : `its "${inherited}", which is no own field`;
}

function unlistedFieldsOf(instance: object): string | undefined {
  const keys = Reflect.ownKeys(instance);
  if (keys.length === Object.keys(instance).length) return undefined;
  const key = keys.find((each) => {
    const { value, enumerable } = Object.getOwnPropertyDescriptor(instance, each) as {
      value: unknown;
      enumerable: boolean;
    };
    return typeof value !== 'function' && (typeof each === 'symbol' || !enumerable);
  });
  if (typeof key === 'symbol') return 'its fields that have symbols as keys';
  return key && `its "${key}", which is not enumerable`;
}

function conversionOf({ methods }: ClassTraits): string | undefined {
  const name = CONVERSIONS.find((each) => methods.includes(each));
  return name && `its own ${name}`;
}

/** Whether an object without fields is a front for something in Node's C++, as a `Blob` is on Node 20. */
function isBoundToProcess(value: object): boolean {
  return !orUndefined(() => process.getBuiltinModule('node:v8').serialize(value));
}
