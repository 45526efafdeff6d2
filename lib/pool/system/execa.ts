import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { devNull } from 'node:os';

export type Execa = typeof import('execa');

let loading: Promise<Execa> | undefined;

/** It takes a tenth of a second, so it waits for the first fork, and workers never pay for it. */
export function loadExeca(): Promise<Execa> {
  return (loading ??= load());
}

async function load(): Promise<Execa> {
  const require = createRequire(import.meta.url);
  try {
    // This is quicker than `import`, and opens one file at a time. A TypeScript hook would compile it.
    if (!('.ts' in require.extensions)) return require('execa') as Execa;
  } catch {
    // Refused where `require` cannot load ES modules, or while the program is importing execa itself.
  }
  return import('execa');
}

/**
 * Throws the system's error unless there are descriptors enough for a fork. Without them
 * execa throws something else, and leaves an `error` event that would end the program.
 */
export function checkDescriptors(): void {
  const opened: number[] = [];
  try {
    while (opened.length < 16) opened.push(openSync(devNull, 'r'));
  } catch (error) {
    (error as Error).message = (error as Error).message.replace(/, open .*/, '');
    throw error;
  } finally {
    opened.forEach((fd) => closeSync(fd));
  }
}
