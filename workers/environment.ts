import { orUndefined } from '../lib/codec/or-undefined.js';
import type { Environment } from '../lib/protocol/messages.js';
import { requireHere } from './process.js';

// A worker serves several runs in turn, and each has to find the folder and the variables that a new worker would have:
// the parent's, then what modules set when they were loaded, and then what the run's own setup and tasks have set.

/** The variables, and under `FOLDER` the working folder. */
type Settings = Map<string, string | undefined>;
/** No variable can have this name. */
const FOLDER = '\0';

/** What code in this worker has set, and what the parent had given under that name at the time. */
type Changes = Map<string, { value: string | undefined; given: string | undefined }>;

/** One run, or all single calls. */
interface Scope {
  given: Settings;
  readonly changes: Changes;
  /** Whether `given` has yet to take effect. */
  isNew: boolean;
}

const scopes = new Map<number, Scope>();
const changesOfModules: Changes = new Map();
let current: Scope = { given: new Map(), changes: new Map(), isNew: false };
/** The settings, and how many CommonJS modules were loaded, when changes were last looked for. */
let seen: Settings = new Map();
let seenModuleCount = 0;
/** A setup or a task has both loaded modules and set variables, so it is not known which of those have to last. */
let isAmbiguous = false;

/** Notes what Node's preloaded modules have set. `launched` is what the process was started with. */
export function noteLaunch(launched: Environment['variables']): void {
  current.given = settingsOf({ folder: orUndefined(() => process.cwd()), variables: launched });
  seen = current.given;
  noteChanges(changesOfModules);
}

export function setEnvironment(scopeId: number, environment: Environment): void {
  const scope = scopes.get(scopeId) ?? { given: new Map(), changes: new Map(), isNew: true };
  // What has been set so far was set under the environment that is being replaced.
  if (scope === current) noteChanges(scope.changes);
  scopes.set(scopeId, Object.assign(scope, { given: settingsOf(environment), isNew: true }));
}

export function forgetEnvironment(scopeId: number): void {
  scopes.delete(scopeId);
}

/**
 * Puts the folder and the variables of a scope in force. Gives false if only a new worker would get them right, as
 * when the parent has changed a variable that a module has set: that module may or may not give way to the parent.
 */
export function enterEnvironment(scopeId: number, onLostFolder: (folder: string) => void): boolean {
  const scope = scopes.get(scopeId);
  if (!scope || (scope === current && !scope.isNew)) return true;
  noteChanges(current.changes);
  const wanted = new Map(scope.given);
  let isRight = !(isAmbiguous && scope.isNew);
  for (const [name, { value, given }] of [...changesOfModules, ...scope.changes]) {
    isRight &&= [given, value].includes(scope.given.get(name));
    wanted.set(name, value);
  }
  for (const name of differences(seen, wanted)) {
    const value = wanted.get(name);
    if (name === FOLDER) continue;
    if (value === undefined) Reflect.deleteProperty(process.env, name);
    else process.env[name] = value;
  }
  // The folder is entered even if its path is unchanged, since it may have been deleted and made again.
  const folder = wanted.get(FOLDER);
  if (folder !== undefined && !orUndefined(() => (process.chdir(folder), true))) onLostFolder(folder);
  seen = readSettings();
  current = Object.assign(scope, { isNew: false });
  return isRight;
}

/** A module is loaded only once, so what it sets during `load` holds in every scope from then on. */
export async function keepingEnvironment<T>(load: () => Promise<T>): Promise<T> {
  noteChanges(current.changes);
  try {
    return await load();
  } finally {
    for (const name of noteChanges(changesOfModules)) current.changes.delete(name);
  }
}

/** Adds what has been set since the last look to `changes`, and gives the names. */
function noteChanges(changes: Changes): string[] {
  const now = readSettings();
  const names = differences(seen, now);
  for (const name of names) changes.set(name, { value: now.get(name), given: current.given.get(name) });
  const moduleCount = Object.keys(requireHere.cache).length;
  isAmbiguous ||=
    changes !== changesOfModules && moduleCount > seenModuleCount && names.some((name) => name !== FOLDER);
  seen = now;
  seenModuleCount = moduleCount;
  return names;
}

function differences(a: Settings, b: Settings): string[] {
  return [...new Set([...a.keys(), ...b.keys()])].filter((name) => a.get(name) !== b.get(name));
}

function readSettings(): Settings {
  return settingsOf({ folder: orUndefined(() => process.cwd()), variables: process.env });
}

function settingsOf({ folder, variables }: Environment): Settings {
  const settings: Settings = new Map([[FOLDER, folder]]);
  for (const name of Object.getOwnPropertyNames(variables))
    settings.set(process.platform === 'win32' ? name.toUpperCase() : name, variables[name]);
  return settings;
}
