import { accessSync, constants, existsSync } from 'node:fs';
import { join } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import type { WorkerOptions } from '../../executor/options.js';
import { WORKER_FILE } from '../../protocol/definition.js';
import type { ConfigureCommand, Environment, Terminal } from '../../protocol/messages.js';
import { LIBRARY_FOLDER, toPath } from '../../support/paths.js';
import { CAN_TRACE_SIGINT } from '../timeout-trace.js';
import { compileCacheFolder, inheritedEnv, inheritedFlags, typeScriptHint } from './flags.js';
import { v8SettingsFor } from './v8-settings.js';

export interface LaunchPlan {
  /** Node's arguments. For a bundled library the script is `-`, and the worker's code goes to its stdin. */
  args: string[];
  env: NodeJS.ProcessEnv;
  cwd: string;
  settings: Omit<ConfigureCommand, 'type' | 'workerId' | 'journal'>;
}

const WORKER_PATH = join(LIBRARY_FOLDER, '../workers', WORKER_FILE);

// Flags such as `--import tsx` were resolved from here.
const startFolder = orUndefined(() => process.cwd());

/** Fixes the options now, and takes the rest from this process as it is at each fork. */
export function planLaunch(
  { execArgv, maxHeapMb, maxMemoryMb = Infinity, recycleAboveMb, recycleOnError }: WorkerOptions,
  environment: () => Environment,
): () => LaunchPlan {
  const ownFlags = execArgv && [...execArgv];
  return () => {
    const { folder: wantedFolder, variables: userEnv } = environment();
    const folder = checkFolder(wantedFolder);
    const launchFolder = !ownFlags && startFolder && existsSync(startFolder) ? startFolder : folder;
    const heapFlags = maxHeapMb === undefined ? [] : [`--max-old-space-size=${maxHeapMb}`];
    const flags = [...(ownFlags ?? inheritedFlags(process.execArgv)), ...heapFlags];
    const { NODE_OPTIONS } = userEnv;
    const recycleAboveBytes = Math.min(recycleAboveMb ?? Infinity, maxMemoryMb) * 1024 * 1024;
    // The worker puts these back as the user had them.
    const startEnv = {
      NODE_COMPILE_CACHE: 'NODE_COMPILE_CACHE' in userEnv ? userEnv.NODE_COMPILE_CACHE : compileCacheFolder(),
      NODE_OPTIONS: CAN_TRACE_SIGINT ? `${NODE_OPTIONS ?? ''} --trace-sigint`.trim() : NODE_OPTIONS,
    };
    const isBundled = !existsSync(WORKER_PATH);
    return {
      args: [...flags, isBundled ? '-' : WORKER_PATH, ...process.argv.slice(2).map(String)],
      env: { ...userEnv, ...startEnv },
      cwd: launchFolder,
      settings: {
        recycleAboveBytes,
        recycleOnError,
        typescript: typeScriptHint(launchFolder),
        isBundled,
        v8Settings: ownFlags ? [] : v8SettingsFor(flags),
        userOptions: { execArgv: flags, variables: userEnv, overridden: Object.keys(startEnv) },
        terminals: { stdout: terminalOf(process.stdout), stderr: terminalOf(process.stderr) },
      },
    };
  };
}

/** A fork in a missing folder fails with an error that names Node's path, as if that were what is missing. */
function checkFolder(folder: string | undefined): string {
  try {
    accessSync(folder ?? '', constants.X_OK);
    return folder ?? '';
  } catch (cause) {
    const state =
      (cause as NodeJS.ErrnoException).code === 'ENOENT' ? 'has been deleted' : 'cannot be entered';
    throw new Error(`its working folder${folder ? `, ${folder},` : ''} ${state}; set "cwd" to another`, {
      cause,
    });
  }
}

function terminalOf({ isTTY, columns, rows }: NodeJS.WriteStream): Terminal | undefined {
  return isTTY ? { columns, rows } : undefined;
}

/**
 * Gives a function that reads this process's folder and variables, under the options `cwd` and `env` as they are now.
 * It gives the same object again while nothing has changed, so a worker that has it need not be sent it.
 */
export function environmentReader({ cwd, env }: WorkerOptions): () => Environment {
  const ownFolder = cwd && toPath(cwd);
  const ownVariables = { ...env };
  let seen: [name: string, value: string | undefined][] = [];
  let last: Environment | undefined;
  return () => {
    const { env: variables } = process;
    const folder = ownFolder ?? orUndefined(() => process.cwd());
    // Single calls come through here, and this is much quicker than a copy or `Object.keys` of `process.env`.
    const isSame =
      Reflect.ownKeys(variables).length === seen.length &&
      seen.every(([name, value]) => variables[name] === value);
    if (last && isSame && folder === last.folder) return last;
    seen = Object.getOwnPropertyNames(variables).map((name) => [name, variables[name]]);
    return (last = { folder, variables: { ...inheritedEnv(Object.fromEntries(seen)), ...ownVariables } });
  };
}
