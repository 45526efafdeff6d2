import { attempt } from '../codec/refusal.js';
import type { WorkerOptions } from '../executor/options.js';
import type { Environment } from '../protocol/messages.js';
import { toPath } from '../support/paths.js';
import { inheritedEnv } from './flags.js';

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
    const folder = ownFolder ?? attempt(() => process.cwd());
    // Single calls come through here, and this is much quicker than a copy or `Object.keys` of `process.env`.
    const isSame =
      Reflect.ownKeys(variables).length === seen.length &&
      seen.every(([name, value]) => variables[name] === value);
    if (last && isSame && folder === last.folder) return last;
    seen = Object.getOwnPropertyNames(variables).map((name) => [name, variables[name]]);
    return (last = { folder, variables: { ...inheritedEnv(Object.fromEntries(seen)), ...ownVariables } });
  };
}
