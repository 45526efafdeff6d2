import { Module } from 'node:module';

// Every use of a private part of Node is here. spec/workers/node-internals.spec.ts fails when Node changes one.

// Taken before any action can replace them.
const { setTimeout } = process.getBuiltinModule('node:timers');
const { getActiveResourcesInfo } = process;

/** Makes a write to a full pipe wait, also one by native code or `fs.writeSync`, which would otherwise fail. */
export function makeBlocking(stream: NodeJS.WriteStream): void {
  (stream as { _handle?: { setBlocking?(on: boolean): void } })._handle?.setBlocking?.(true);
}

/** Gives an `eval` in whose code `import()` starts from `file`. `vm` can do that only with a warning. */
export function evaluatorFor(file: string): (code: string) => unknown {
  const host = new Module(file) as Module & { _compile(code: string, file: string): void };
  host._compile('module.exports = (code) => (0, eval)(code);', `${file}.cjs`);
  return host.exports as (code: string) => unknown;
}

/** The sockets, servers, watchers, ports and child processes that keep this process alive. */
export function activeHandles(): object[] {
  return (process as unknown as { _getActiveHandles(): object[] })._getActiveHandles();
}

/** The count is lowered by this much more, so that timers which are made later do not hold the process either. */
const SPARE_TIMERS = 1000;

/**
 * Keeps timers from holding this process alive, though they still fire. Node has no list of them, only a count.
 * A timer that looks destroyed is not counted on `ref`, so each round here takes one off.
 */
export function unrefAllTimers(): void {
  const count = getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
  // The real function would abort the process once the count is negative.
  process.getActiveResourcesInfo = () => [];
  const timer = setTimeout(() => undefined, 2 ** 30).unref() as NodeJS.Timeout & { _destroyed: boolean };
  for (let left = count + SPARE_TIMERS; left > 0; left--) {
    timer._destroyed = true;
    timer.ref()._destroyed = false;
    timer.unref();
  }
}
