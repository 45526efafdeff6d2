import { Module } from 'node:module';

// Every use of a private part of Node is here. spec/workers/node-internals.spec.ts fails when Node changes one.

/** Node queues what a full pipe does not take, and a crash would lose it. */
export function makeBlocking(stream: NodeJS.WriteStream): void {
  (stream as { _handle?: { setBlocking?(on: boolean): void } })._handle?.setBlocking?.(true);
}

/** Gives an `eval` in whose code `import()` starts from `file`. `vm` can do that only with a warning. */
export function evaluatorFor(file: string): (code: string) => unknown {
  const host = new Module(file) as Module & { _compile(code: string, file: string): void };
  host._compile('module.exports = (code) => (0, eval)(code);', `${file}.cjs`);
  return host.exports as (code: string) => unknown;
}
