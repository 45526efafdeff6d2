import type { Readable } from 'node:stream';

/** Gives a function that tells whether a debugger is attached. Node's only sign of that is two lines on its stderr. */
export function watchForDebuggers(stderr: Readable): () => boolean {
  let count = 0;
  stderr.on('data', (chunk: Buffer) => {
    if (!chunk.includes('Debugger ')) return;
    for (const [, event] of chunk.toString().matchAll(/^Debugger (attached\.|ending on ws)/gm))
      count = Math.max(0, count + (event === 'attached.' ? 1 : -1));
  });
  return () => count > 0;
}
