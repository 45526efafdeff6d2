import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { WorkerOptions } from '../executor/options.js';
import { WORKER_FILE } from '../protocol/definition.js';
import type { ConfigureCommand } from '../protocol/messages.js';
import { LIBRARY_FOLDER, toPath } from '../support/paths.js';
import { inheritedEnv, inheritedFlags, typeScriptHint } from './flags.js';

export interface LaunchPlan {
  file: string;
  options: { nodeOptions: string[]; env: NodeJS.ProcessEnv; cwd: string };
  settings: Pick<ConfigureCommand, 'cwd' | 'recycleAboveBytes' | 'typescript'>;
}

// Flags such as `--import tsx` were resolved from here.
const startFolder = process.cwd();

/** Fixes the options now, and takes the rest from this process as it is at each fork. */
export function planLaunch({
  execArgv,
  env,
  cwd,
  maxHeapMb,
  recycleAboveMb,
}: WorkerOptions): () => LaunchPlan {
  const ownFlags = execArgv && [...execArgv];
  const ownEnv = { ...env };
  const ownFolder = cwd && toPath(cwd);
  return () => {
    const folder = ownFolder ?? process.cwd();
    const launchFolder = !ownFlags && existsSync(startFolder) ? startFolder : folder;
    const heapFlags = maxHeapMb === undefined ? [] : [`--max-old-space-size=${maxHeapMb}`];
    return {
      file: join(LIBRARY_FOLDER, '../workers', WORKER_FILE),
      options: {
        nodeOptions: [...(ownFlags ?? inheritedFlags(process.execArgv)), ...heapFlags],
        env: { ...inheritedEnv(process.env), ...ownEnv },
        cwd: launchFolder,
      },
      settings: {
        cwd: folder === launchFolder ? undefined : folder,
        recycleAboveBytes: (recycleAboveMb ?? Infinity) * 1024 * 1024,
        typescript: typeScriptHint(),
      },
    };
  };
}
