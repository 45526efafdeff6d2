/** What the objects of one prototype have, besides the own fields that a copy takes along. */
export interface ClassTraits {
  readonly name: string;
  /** The name of the class, and those of the classes that it extends. */
  readonly names: readonly string[];
  /** The nearest class in the chain that the engine or an addon implements, other than `Object`. */
  readonly nativeBase: string | undefined;
  readonly hasPrivateFields: boolean;
  /** Getters and inherited values. Reading one from a copy gives `undefined`, with no error. */
  readonly inheritedValues: readonly string[];
  readonly methods: readonly string[];
}

const NATIVE = /\{\s*\[native code\]\s*\}\s*$/;
const COMMENTS_AND_STRINGS = /\/\/.*|\/\*[^]*?\*\/|'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*"/g;
/** What TypeScript, Babel, esbuild and SWC turn the declaration of a #private field into. */
const COMPILED_PRIVATE_FIELD =
  /\b_\w+\.set\(this,|_classPrivateFieldInitSpec\(|_class_private_field_init\(|__privateAdd\(this, (?!\w+_instances\))/;

const known = new WeakMap<object, ClassTraits>();

export function traitsOf(prototype: object): ClassTraits {
  const traits = known.get(prototype) ?? inspect(prototype);
  known.set(prototype, traits);
  return traits;
}

function inspect(prototype: object): ClassTraits {
  const names: string[] = [];
  const inheritedValues: string[] = [];
  const methods: string[] = [];
  let nativeBase: string | undefined;
  let hasPrivateFields = false;
  for (let link: object | null = prototype; link; link = Object.getPrototypeOf(link) as object | null) {
    const members: Record<string | symbol, { value?: unknown; get?: unknown; enumerable?: boolean }> =
      Object.getOwnPropertyDescriptors(link);
    const maker = Object.hasOwn(members, 'constructor') ? members['constructor' as string]?.value : undefined;
    // `Object` is known by its name, since a sandbox such as Jest's has an `Object` of its own.
    if (isNative(maker) && maker.name === 'Object') break;
    if (typeof maker === 'function') names.push(maker.name);
    // Iterators have no constructor.
    if (isNative(maker) || isNative(members.next?.value)) {
      nativeBase = isNative(maker) ? maker.name : String(members[Symbol.toStringTag]?.value);
      break;
    }
    hasPrivateFields ||= typeof maker === 'function' && declaresPrivateFields(textOf(maker));
    for (const key of Reflect.ownKeys(link).filter((each) => each !== 'constructor')) {
      const { value, get, enumerable } = members[key] ?? {};
      if (typeof value === 'function') methods.push(String(key));
      else if (typeof key === 'string' && (get || (enumerable && value !== undefined)))
        inheritedValues.push(key);
    }
  }
  const name = names.find(Boolean) ?? nativeBase ?? 'Object';
  return { name, names, nativeBase, hasPrivateFields, inheritedValues, methods };
}

/** Unlike `String(fn)`, it does not call a `toString` that the function has been given. */
export function textOf(fn: object): string {
  return Function.prototype.toString.call(fn);
}

/** Whether `value` is a built-in or bound function, whose text holds no code. */
export function isNative(value: unknown): value is { name: string } {
  return typeof value === 'function' && NATIVE.test(textOf(value));
}

/** Only the text of a class shows its #private fields. Methods and static fields are no state of an instance. */
function declaresPrivateFields(text: string): boolean {
  const code = text.replace(COMMENTS_AND_STRINGS, '""');
  const declared = [...code.matchAll(/(?<![.\w$]|static\s+)(#[\w$]+)(?=[ \t]*[=;}\r\n])/g)];
  return declared.some(([name]) => code.includes(`.${name}`)) || COMPILED_PRIVATE_FIELD.test(code);
}

/** For each method that a copy has lost, because its instance was sent as plain fields: the name of the class. */
const flattenedClasses = new Map<string, string>();

export function noteFlattened({ name, methods }: ClassTraits): void {
  for (const method of methods) flattenedClasses.set(method, name);
}

/** A remedy, if the message of an error says that a method is missing which a sent instance had. */
export function missingMethodHint(message: string): string | undefined {
  const method = /is not iterable/.test(message)
    ? String(Symbol.iterator)
    : /^TypeError: .*?([\w$]+) is not a function/.exec(message)?.[1];
  const name = flattenedClasses.get(method ?? '');
  return (
    name &&
    `An instance of ${name} arrives as its fields, without methods. To keep them, call registerClass(${name}) in the action's module.`
  );
}
