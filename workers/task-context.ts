import type { Context } from '../lib/protocol/context.js';

/** What a context needs from the batch that its task is part of. */
export interface ContextOwner {
  readonly workerId: number;
  readonly shared: unknown;
  readonly state: unknown;
  notify(context: TaskContext, message: unknown): void;
  /** Looks for a cancellation without waiting for the event loop. */
  poll(context: TaskContext): void;
}

const OWNER = Symbol('owner');
const controllers = new WeakMap<TaskContext, AbortController>();

/**
 * One is made for every task, so it is as cheap as an object can be: no class fields or private
 * members, and `signal` and `notify` only on demand.
 */
export class TaskContext implements Context {
  declare readonly index: number;
  declare readonly attempt: number;
  declare readonly workerId: number;
  declare readonly shared: unknown;
  declare readonly state: unknown;
  declare readonly [OWNER]: ContextOwner;

  constructor(owner: ContextOwner, index: number, attempt: number) {
    this.index = index;
    this.attempt = attempt;
    this.workerId = owner.workerId;
    this.shared = owner.shared;
    this.state = owner.state;
    this[OWNER] = owner;
  }

  get signal(): AbortSignal {
    return controllerOf(this).signal;
  }

  get notify(): (message: unknown) => void {
    return (message) => this[OWNER].notify(this, message);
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

const SOURCE = Symbol('source');

// One getter for all: with a closure for each, V8 makes every context a dictionary, at a microsecond apiece.
const SIGNAL_PROPERTY: PropertyDescriptor = {
  enumerable: true,
  configurable: true,
  get(this: { [SOURCE]: Context }): AbortSignal {
    return this[SOURCE].signal;
  },
};

/** For an action that takes the context: a plain object, which can be spread and printed. */
export function toPlainContext(context: Context): Context {
  const { index, attempt, workerId, shared, state, notify } = context;
  const plain = { index, attempt, workerId, shared, state, notify };
  Object.defineProperty(plain, SOURCE, { value: context, configurable: true });
  return Object.defineProperty(plain, 'signal', SIGNAL_PROPERTY) as Context;
}
