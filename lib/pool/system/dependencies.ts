import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { devNull } from 'node:os';
import type PQueue from 'p-queue';

export type Execa = typeof import('execa');

// Both are loaded when they are first needed, so that a worker that imports `defineAction` never pays for them.

export const loadExeca: () => Promise<Execa> = lazily('execa', () => import('execa'));

const loadPQueue = lazily('p-queue', () => import('p-queue'));
export const loadQueue = async (): Promise<typeof PQueue> => (await loadPQueue()).default;

function lazily<Module>(name: string, importIt: () => Promise<Module>): () => Promise<Module> {
  let loading: Promise<Module> | undefined;
  const load = async (): Promise<Module> => {
    const require = createRequire(import.meta.url);
    try {
      // This is quicker than `import`, and opens one file at a time. A TypeScript hook would compile it.
      if (!('.ts' in require.extensions)) return require(name) as Module;
    } catch {
      // Refused where `require` cannot load ES modules, or while the program is importing the same one.
    }
    return importIt();
  };
  return () => (loading ??= load());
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
