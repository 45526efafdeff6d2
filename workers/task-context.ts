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

export class TaskContext implements Context {
  readonly index: number;
  readonly attempt: number;
  readonly workerId: number;
  readonly shared: unknown;
  readonly state: unknown;
  readonly notify: (message: unknown) => void;
  readonly #owner: ContextOwner;
  #controller: AbortController | undefined;

  constructor(owner: ContextOwner, index: number, attempt: number) {
    this.#owner = owner;
    this.index = index;
    this.attempt = attempt;
    this.workerId = owner.workerId;
    this.shared = owner.shared;
    this.state = owner.state;
    this.notify = (message): void => owner.notify(this, message);
  }

  // Made on demand, since a signal costs more than a small task.
  get signal(): AbortSignal {
    return this.#control().signal;
  }

  static abort(context: TaskContext): void {
    context.#control().abort();
  }

  #control(): AbortController {
    if (this.#controller) return this.#controller;
    const { signal } = (this.#controller = new AbortController());
    const isAborted = (): boolean => {
      this.#owner.poll(this);
      return Reflect.get(AbortSignal.prototype, 'aborted', signal);
    };
    const throwIfAborted = (): void => {
      if (isAborted()) throw signal.reason;
    };
    Object.defineProperties(signal, {
      aborted: { get: isAborted },
      throwIfAborted: { value: throwIfAborted },
    });
    return this.#controller;
  }
}

const OWN_SIGNAL = { ...Object.getOwnPropertyDescriptor(TaskContext.prototype, 'signal'), enumerable: true };

/** Makes `{ ...context }` keep the signal. */
export function withOwnSignal(context: Context): Context {
  return Object.defineProperty(context, 'signal', OWN_SIGNAL);
}
