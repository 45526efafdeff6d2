import { type Action, toActionRef } from '../action.js';
import { summarize } from '../codec/summary.js';
import { call, type SubmitCall } from '../executor/call.js';
import {
  alreadyQuit,
  destroyed,
  EXECUTOR,
  type Executor,
  type OutcomeListener,
  type ReactorPool,
  type RunSpec,
  type Statistics,
} from '../executor/executor.js';
import { type CallOptions, callRules } from '../executor/options.js';
import { encodeShared } from '../executor/shared.js';
import { createWarn } from '../executor/warnings.js';
import type { AnyFunction } from '../protocol/definition.js';
import type { Warn } from '../protocol/messages.js';
import { CallSite } from '../support/call-site.js';
import { checkOptions, rules } from '../support/check.js';
import { setImmediate } from '../support/clock.js';
import { setUp, type SetUpAction } from './load.js';
import { type InProcessOwner, InProcessSession, type Lifetimes } from './session.js';

/**
 * A pool for tests. It runs tasks one at a time in this process, so that mocks, breakpoints and coverage reach the
 * action. Values are copied as for a worker. A timeout aborts the task's signal and fails it, but cannot stop it.
 */
export class InProcessPool<Shared = undefined> implements ReactorPool {
  readonly [EXECUTOR]: Executor = {
    size: 1,
    open: (spec, listener) =>
      this.#open(spec, listener, {
        open: (action) => setUp(action, spec.shared),
        close: (lifetime) => this.#tearDown(lifetime, spec.warn),
      }),
    statistics: () => this.statistics(),
  };
  /** The open sessions. The first one that is ready runs a task, and then goes to the back. */
  readonly #sessions = new Set<InProcessSession>();
  readonly #warn = createWarn();
  readonly #shared: Buffer;
  /** What each module has set up for single calls. */
  readonly #lifetimes = new Map<string, SetUpAction>();
  readonly #owner: InProcessOwner;
  #phase: 'open' | 'quitting' | 'destroyed' = 'open';
  #isWorking = false;
  #onEmpty: (() => void) | undefined;
  #ending: Promise<void> | undefined;

  /** @param options `shared` is what single calls and their `setup` get. */
  constructor(options: { shared?: Shared } = {}) {
    checkOptions('InProcessPool', options, { shared: rules.any });
    this.#shared = encodeShared(options.shared, this.#warn);
    this.#owner = {
      isQuitting: () => this.#phase !== 'open',
      wake: () => void this.#work(),
      closed: (session) =>
        void (this.#sessions.delete(session) && this.#sessions.size === 0 && this.#onEmpty?.()),
    };
  }

  /** Runs one task. Rejects with a `TaskError` if it fails. */
  async run<Task, Result = unknown, State = unknown>(
    action: Action<Task, Result, Shared, State>,
    task: Task,
    options: CallOptions = {},
  ): Promise<Awaited<Result>> {
    checkOptions('run', options, callRules);
    const site = new CallSite(InProcessPool.prototype.run);
    const [ref, shared, warn] = [toActionRef(action), this.#shared, this.#warn];
    const fn = typeof action === 'function' ? (action as AnyFunction) : undefined;
    const module = ref.kind === 'text' ? '' : ref.module;
    const lifetimes: Lifetimes = {
      open: async (found) =>
        this.#lifetimes.set(module, this.#lifetimes.get(module) ?? (await setUp(found, shared))).get(module)!,
      close: () => Promise.resolve(),
    };
    const submit: SubmitCall = (encoded, limits, listener) => {
      const spec = {
        ...limits,
        action: ref,
        fn,
        shared,
        warn,
        callers: site.files(),
        mayStopSooner: false,
        onOutput: undefined,
        formats: undefined,
        onVersion: () => undefined,
        needsVersion: false,
        unpulledCount: () => 0,
      };
      const session = this.#open(spec, listener, lifetimes, options.priority);
      session.submit([encoded]);
      return () => void session.close();
    };
    return call(submit, task, options, site, warn) as Promise<Awaited<Result>>;
  }

  statistics(): Statistics {
    const sessions = [...this.#sessions];
    const busyWorkerCount = sessions.reduce((sum, session) => sum + session.activity().length, 0);
    return {
      idleWorkerCount: this.#phase === 'open' ? 1 - busyWorkerCount : 0,
      busyWorkerCount,
      backloggedWorkCount: sessions.reduce((sum, { queue }) => sum + queue.length, 0),
    };
  }

  /** Finishes accepted work, and tears down. `run` and `quit` then reject with an `AlreadyQuitError`. */
  async quit(): Promise<void> {
    if (this.#phase !== 'open') throw alreadyQuit();
    await this.#end();
  }

  /** Stops now, without a teardown. Unfinished work rejects with an `AlreadyQuitError`. It can be repeated. */
  destroy(): Promise<void> {
    this.#phase = 'destroyed';
    for (const session of this.#sessions) session.fail(destroyed());
    return this.#end();
  }

  /** As `quit`, but can be repeated. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#end();
  }

  #open(spec: RunSpec, listener: OutcomeListener, lifetimes: Lifetimes, priority?: number): InProcessSession {
    if (this.#phase !== 'open') throw alreadyQuit();
    const session = new InProcessSession(spec, listener, lifetimes, this.#owner, priority);
    this.#sessions.add(session);
    return session;
  }

  async #work(): Promise<void> {
    if (this.#isWorking) return;
    this.#isWorking = true;
    for (;;) {
      // Between tasks the event loop turns, as it would beside a worker.
      await new Promise((resolve) => setImmediate(resolve));
      const [next] = [...this.#sessions]
        .filter(({ isReady }) => isReady)
        .sort((a, b) => b.priority - a.priority);
      if (!next) break;
      await next.step();
      if (this.#sessions.delete(next)) this.#sessions.add(next);
    }
    this.#isWorking = false;
  }

  async #tearDown(lifetime: SetUpAction, warn: Warn): Promise<void> {
    try {
      if (this.#phase !== 'destroyed') await lifetime.teardown();
    } catch (error) {
      warn({ cause: 'teardown', message: `The teardown of the action failed: ${summarize(error)}` });
    }
  }

  #end(): Promise<void> {
    if (this.#phase === 'open') this.#phase = 'quitting';
    for (const session of this.#sessions) session.endIfPaused();
    const empty = (): Promise<void> =>
      new Promise((resolve) => (this.#sessions.size === 0 ? resolve() : (this.#onEmpty = resolve)));
    return (this.#ending ??= empty().then(async () => {
      for (const lifetime of this.#lifetimes.values()) await this.#tearDown(lifetime, this.#warn);
    }));
  }
}
