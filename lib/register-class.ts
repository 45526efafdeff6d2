import { traitsOf } from './codec/class-traits.js';
import { addClass, classNamed } from './codec/classes.js';
import { checkOptions, describeValue, rules } from './support/check.js';

const TRAVELS_ALREADY = /^(Object|Array|Buffer|Map|Set|Date|RegExp|\w+\d\w*Array|ArrayBuffer|DataView)$/;
const REBUILDABLE_BASE = /^(Object|\w*Array|Map|Set|Date|RegExp|\w*Error|ArrayBuffer|DataView)$/;

/** How the instances of a class travel, where their own fields are not enough. */
export interface ClassCodec<Instance, Data> {
  /** Gives what stands for `instance`: any value that can travel. */
  encode(instance: Instance): Data;
  /** Makes an instance from a copy of what `encode` gave. */
  decode(data: Data): Instance;
}

/**
 * Lets instances of `Class` arrive as instances, wherever values travel. Call it in a module that both sides
 * load, usually the action's. Classes are known by name, and a subclass needs a call of its own.
 *
 * @param codec Without it, own fields travel and the prototype is put back; no constructor runs.
 * @example
 * class Money {
 *   constructor(readonly cents: number) {}
 * }
 * registerClass(Money, { encode: (money) => money.cents, decode: (cents) => new Money(cents) });
 */
export function registerClass<Instance extends object, Data = unknown>(
  Class: { readonly prototype: Instance; readonly name: string },
  codec?: ClassCodec<Instance, Data>,
): void {
  if (typeof Class !== 'function' || typeof (Class as { prototype: unknown }).prototype !== 'object') {
    throw new TypeError(`registerClass takes a class, not ${describeValue(Class)}.`);
  }
  const { name, prototype } = Class as { name: unknown; prototype: object };
  if (typeof name !== 'string' || name === '') {
    throw new TypeError(
      'registerClass knows classes by name, and this one has none. Write `class Name { ... }`.',
    );
  }
  const traits = traitsOf(prototype);
  if (TRAVELS_ALREADY.test(name) && Reflect.get(globalThis, name) === Class) {
    throw new TypeError(`${name} travels as it is, and cannot be registered.`);
  }
  if (codec !== undefined) {
    checkOptions('registerClass', codec, { encode: rules.callback, decode: rules.callback }, [
      'encode',
      'decode',
    ]);
  } else if (traits.hasPrivateFields || !REBUILDABLE_BASE.test(traits.nativeBase ?? 'Object')) {
    const state = traits.hasPrivateFields ? '#private fields' : 'state inside Node';
    throw new TypeError(
      `${name} has ${state}, which a copy of its fields would lack. Call registerClass(${name}, { encode, decode }).`,
    );
  }
  if ((classNamed(name)?.prototype ?? prototype) !== prototype) {
    throw new TypeError(
      `Another class named ${name} is registered already. Classes are known by name, so rename one of them.`,
    );
  }
  addClass({ name, prototype, codec });
}
