import { type Action, checkNesting, moduleUrl, toActionRef } from './action.js';
import { EXECUTOR, type Executor, type ReactorPool, type Statistics } from './executor/executor.js';
import type { CallOptions, WorkerOptions } from './executor/options.js';
import { engine } from './load-engine.js';
import type { ActionSpec, LocalExecutor } from './local/index.js';
import type { ActionRef } from './protocol/messages.js';
import { CallSite } from './support/call-site.js';
import { checkOptions, checkValue, rules } from './support/check.js';

export interface PoolOptions<Shared = undefined> extends WorkerOptions {
  /** The most workers there may be. @defaultValue the CPUs this process may use */
  size?: number | undefined;
  /** What single calls and their `setup` get. A run has its job's own. @defaultValue undefined */
  shared?: Shared;
}

/** Names that promises, printing and JSON look up on any object. A proxy never sends them to a worker. */
const RESERVED = [
  'then',
  'toJSON',
  'toString',
  'valueOf',
  'constructor',
  'inspect',
  'asymmetricMatch',
] as const;

/** The functions of a module, as methods that run in a worker. */
export type Proxied<Module> = {
  readonly [
    Name in keyof Module as Name extends (typeof RESERVED)[number]
      ? never
      : Module[Name] extends (...args: never[]) => unknown
        ? Name
        : never
  ]: Module[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

/** Workers that stay warm between single calls and runs. They start on demand, and never keep the program alive. */
export class Pool<Shared = undefined> implements ReactorPool {
  readonly #executor: LocalExecutor;
  readonly #warn = engine().createWarn();
  readonly #shared: Buffer;
  readonly #specs = new Map<string, ActionSpec>();
  readonly #specsOfFunctions = new WeakMap<object, ActionSpec>();

  constructor(options: PoolOptions<Shared> = {}) {
    const { workerRules, encodeShared, createLocalExecutor } = engine();
    checkOptions('Pool', options, { size: rules.size, shared: rules.any, ...workerRules });
    this.#shared = encodeShared(options.shared, this.#warn);
    this.#executor = createLocalExecutor(options.size, options);
  }

  get [EXECUTOR](): Executor {
    return this.#executor;
  }

  /**
   * Runs one task in a worker. Rejects with a `TaskError` if it fails.
   *
   * @example
   * const square = await pool.run((n: number) => n ** 2, 12, { timeoutMs: 5000 });
   */
  async run<Task, Result = unknown, State = unknown>(
    action: Action<Task, Result, Shared, State>,
    task: Task,
    options?: CallOptions,
  ): Promise<Awaited<Result>> {
    if (options !== undefined) checkOptions('run', options, engine().callRules);
    const site = new CallSite(Pool.prototype.run);
    let spec = typeof action === 'function' ? this.#specsOfFunctions.get(action) : undefined;
    spec ??= this.#specOf(toActionRef(action), 'call', site);
    if (typeof action === 'function') this.#specsOfFunctions.set(action, spec);
    const result = this.#call(spec, task, options, site);
    // Taking the stack is slow, and slower from deeper down. So it is done here, while the worker runs the task.
    site.capture();
    return result as Promise<Awaited<Result>>;
  }

  /** The functions of `module` as async methods: `pool.proxy<typeof import('./m.js')>(url)`. */
  proxy<Module = Record<string, (...args: unknown[]) => unknown>>(module: string | URL): Proxied<Module> {
    checkValue('module', module, rules.location);
    const url = moduleUrl(module);
    const methods = new Map<string, (...args: unknown[]) => Promise<unknown>>();
    const methodOf = (name: string): ((...args: unknown[]) => Promise<unknown>) => {
      const method = async (...args: unknown[]): Promise<unknown> => {
        const site = new CallSite(method);
        const spec = this.#specOf({ kind: 'export', module: url, name }, 'method', site);
        const result = this.#call(spec, args, {}, site);
        site.capture();
        return result;
      };
      methods.set(name, method);
      return method;
    };
    return new Proxy({} as Proxied<Module>, {
      get: (target, name): unknown =>
        typeof name === 'symbol' || (RESERVED as readonly string[]).includes(name)
          ? Reflect.get(target, name)
          : (methods.get(name) ?? methodOf(name)),
    });
  }

  /** Starts up to `n` more workers, within `size`, and resolves when they are ready. */
  async grow(n = 1): Promise<void> {
    checkValue('n', n, rules.count);
    checkNesting();
    await this.#executor.grow(n);
  }

  /** Stops `n` workers, or all: idle ones first, and a busy one when its task is done. */
  async shrink(n = Infinity): Promise<void> {
    checkValue('n', n, rules.count);
    await this.#executor.shrink(n);
  }

  /** Changes how many workers there may be. Those over the limit leave when their task is done. */
  resize(size: number): void {
    checkValue('size', size, rules.size);
    this.#executor.resize(size);
  }

  statistics(): Statistics {
    return this.#executor.statistics();
  }

  /** Finishes accepted work, then stops. `run`, `grow` and `quit` then reject with an `AlreadyQuitError`. */
  async quit(): Promise<void> {
    this.#executor.checkOpen();
    await this.#executor.quit();
  }

  /** Kills the workers now, without a teardown. Unfinished work rejects with an `AlreadyQuitError`. */
  destroy(): Promise<void> {
    return this.#executor.destroy();
  }

  /** As `quit`, but can be repeated. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#executor.quit();
  }

  #call(spec: ActionSpec, task: unknown, options: CallOptions | undefined, site: CallSite): Promise<unknown> {
    this.#executor.checkOpen();
    checkNesting();
    return engine().call(
      this.#executor.submitterOf(spec, options?.priority),
      task,
      options ?? {},
      site,
      this.#warn,
    );
  }

  #specOf(action: ActionRef, mode: 'call' | 'method', site: CallSite): ActionSpec {
    const { ActionSpec } = engine();
    // What a plain function imports depends on the file that it is in.
    const key = JSON.stringify([action, mode, action.kind === 'text' && site.files()[0]]);
    const spec =
      this.#specs.get(key) ??
      new ActionSpec({ action, callers: site.files(), shared: this.#shared, warn: this.#warn }, mode);
    this.#specs.set(key, spec);
    return spec;
  }
}
