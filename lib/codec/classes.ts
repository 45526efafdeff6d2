/** A class whose instances travel as instances. */
export interface RegisteredClass {
  readonly name: string;
  readonly prototype: object;
  /** Without it, own fields travel. */
  readonly codec: { encode(instance: unknown): unknown; decode(data: unknown): unknown } | undefined;
}

interface Registry {
  readonly byName: Map<string, RegisteredClass>;
  readonly byPrototype: Map<object, RegisteredClass>;
}

// On `globalThis`, since a worker and the action that it loads each have their own copy of this code.
const KEY = Symbol.for('fork-reactor.classes');
const holder = globalThis as { [KEY]?: Registry };

export function classNamed(name: string): RegisteredClass | undefined {
  return holder[KEY]?.byName.get(name);
}

export function classOf(prototype: object | null): RegisteredClass | undefined {
  return holder[KEY]?.byPrototype.get(prototype as object);
}

export function addClass(registered: RegisteredClass): void {
  if (!holder[KEY])
    Object.defineProperty(holder, KEY, { value: { byName: new Map(), byPrototype: new Map() } });
  holder[KEY]?.byName.set(registered.name, registered);
  holder[KEY]?.byPrototype.set(registered.prototype, registered);
}

export function describeUnknownClass(name: string): string {
  return `the class ${name} is not registered on the side that receives it. Call registerClass(${name}) in a module that both sides load, such as the action's`;
}
