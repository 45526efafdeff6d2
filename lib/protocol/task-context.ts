import type { Context } from './context.js';
import type { Warning } from './messages.js';

/** What a context needs from whoever calls the action. */
export interface ContextOwner {
  readonly workerId: number;
  readonly shared: unknown;
  readonly state: unknown;
  notify(context: TaskContext, message: unknown): void;
  /** Looks for a cancellation without waiting for the event loop. */
  poll(context: TaskContext): void;
  warn(warning: Warning): void;
}

const USED_AS_VALUE: Warning = {
  cause: 'context as a value',
  message:
    "An action has used its second argument as a number or as text, but that is the task's context, so a default " +
    'value for it never applies. Wrap the function, as in (task) => fn(task), or pass the value in "shared".',
};

const OWNER = Symbol('owner');
const FILE = Symbol('file');
const LINE = Symbol('line');
const controllers = new WeakMap<TaskContext, AbortController>();

/**
 * One is made for every task, so it is as cheap as an object can be: no class fields or private
 * members, and `signal`, `notify` and `location` only on demand.
 */
export class TaskContext implements Context {
  declare readonly index: number;
  declare readonly attempt: number;
  declare readonly workerId: number;
  declare readonly shared: unknown;
  declare readonly state: unknown;
  declare outputPath?: string;
  declare readonly [OWNER]: ContextOwner;
  declare readonly [FILE]: string | undefined;
  declare readonly [LINE]: number;

  constructor(owner: ContextOwner, index: number, attempt: number, file: string | undefined, line: number) {
    this.index = index;
    this.attempt = attempt;
    this.workerId = owner.workerId;
    this.shared = owner.shared;
    this.state = owner.state;
    this[OWNER] = owner;
    this[FILE] = file;
    this[LINE] = line;
  }

  get location(): Context['location'] {
    const file = this[FILE];
    return file === undefined ? undefined : { file, line: this[LINE] };
  }

  get signal(): AbortSignal {
    return controllerOf(this).signal;
  }

  get notify(): (message: unknown) => void {
    return (message) => this[OWNER].notify(this, message);
  }

  [Symbol.toPrimitive](): string {
    this[OWNER].warn(USED_AS_VALUE);
    return '[object Object]';
  }

  [Symbol.for('nodejs.util.inspect.custom')](): object {
    const { index, attempt, workerId, shared, state, notify, signal, location, outputPath } = this;
    return {
      index,
      attempt,
      workerId,
      shared,
      state,
      notify,
      signal,
      ...(location && { location }),
      ...(outputPath && { outputPath }),
    };
  }
}

export function controllerOf(context: TaskContext): AbortController {
  const controller = controllers.get(context) ?? new AbortController();
  if (controllers.has(context)) return controller;
  controllers.set(context, controller);
  const { signal } = controller;
  const isAborted = (): boolean => {
    context[OWNER].poll(context);
    return Reflect.get(AbortSignal.prototype, 'aborted', signal);
  };
  const throwIfAborted = (): void => {
    if (isAborted()) throw signal.reason;
  };
  Object.defineProperties(signal, { aborted: { get: isAborted }, throwIfAborted: { value: throwIfAborted } });
  return controller;
}

/** Makes `signal` and `notify` own fields, now that someone wants to know which fields there are. */
function complete(context: TaskContext): TaskContext {
  if (Object.getOwnPropertyDescriptor(context, OWNER)?.enumerable === false) return context;
  const field = (value: unknown): PropertyDescriptor => ({
    value,
    enumerable: true,
    configurable: true,
    writable: true,
  });
  return Object.defineProperties(context, {
    notify: field(context.notify),
    signal: field(context.signal),
    ...(context.location && { location: field(context.location) }),
    [OWNER]: { enumerable: false },
    [FILE]: { enumerable: false },
    [LINE]: { enumerable: false },
  });
}

const AS_PLAIN_OBJECT: ProxyHandler<TaskContext> = {
  get: (context, key) => context[key as keyof Context],
  set: (context, key, value) => Reflect.set(complete(context), key, value),
  ownKeys: (context) => Reflect.ownKeys(complete(context)),
  getOwnPropertyDescriptor: (context, key) => Reflect.getOwnPropertyDescriptor(complete(context), key),
  getPrototypeOf: (context) => (Object.isExtensible(context) ? Object.prototype : TaskContext.prototype),
  preventExtensions: (context) => Reflect.preventExtensions(complete(context)),
};

/**
 * What an action is given. It can be spread like a plain object. A real one would need a new signal or an own
 * getter for every task, either of which costs more than all the rest of a tiny task, and a proxy costs next to nothing.
 */
export function forAction(context: TaskContext): Context {
  return new Proxy(context, AS_PLAIN_OBJECT);
}
