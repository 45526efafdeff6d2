import { spawn, spawnSync } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Pool } from 'fork-reactor';
import { afterSpec } from './hooks.js';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const fixture = (name) => join(root, 'spec/fixtures', name);
export const range = (length) => Array.from({ length }, (_, index) => index);
export const linesOf = (file) =>
  existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];
export const numbersIn = (file) =>
  linesOf(file)
    .map(Number)
    .sort((a, b) => a - b);
export const valuesOf = (outcomes) =>
  outcomes.map((outcome) => (outcome.status === 'fulfilled' ? outcome.value : outcome.reason.name));

export async function rejection(promise) {
  const outcome = await promise.then(
    (value) => ({ value }),
    (error) => ({ error }),
  );
  if ('error' in outcome) return outcome.error;
  throw new Error(`Expected a rejection, but got ${JSON.stringify(outcome.value)?.slice(0, 200)}`);
}

export async function collect(iterable, into = []) {
  for await (const item of iterable) into.push(item);
  return into;
}

/** For states that send no event, such as the end of a process that is not our child. */
export async function until(condition, timeoutMs = 30_000) {
  // A long wait asks less often, since the specs beside it need the CPU.
  for (let ms = 5, deadline = Date.now() + timeoutMs; ; await pause(Math.min(ms++, 40))) {
    const value = await condition();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`Never came true: ${condition}`);
  }
}

/** A callback that keeps what it is given, and can be waited on. */
export function inbox() {
  const events = new EventEmitter();
  const items = [];
  const add = (item) => {
    items.push(item);
    events.emit('item');
  };
  const count = async (wanted) => {
    while (items.length < wanted) await once(events, 'item');
    return items;
  };
  return { items, add, count };
}

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-spec-'));
  afterSpec(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export const tempFile = (name = 'file') => join(tempFolder(), name);

/** A user's project, with the library and `packages` installed. */
export function project(files, packages = []) {
  const folder = tempFolder();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(root, join(folder, 'node_modules/fork-reactor'));
  for (const name of packages)
    symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name));
  return folder;
}

export function newPool(options = {}) {
  const pool = new Pool({ size: 2, ...options });
  afterSpec(() => pool.destroy());
  return pool;
}

/** Starts a program, which is killed after the spec if it is still there. */
export function start(command, args, options = {}) {
  const child = spawn(command, args, { cwd: root, ...options, env: { ...process.env, ...options.env } });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  const done = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  afterSpec(() => {
    child.kill('SIGKILL');
    return done;
  });
  const printed = async (pattern) => {
    while (!pattern.test(output.stdout)) {
      const early = await Promise.race([once(child.stdout, 'data').then(() => undefined), done]);
      if (early && !pattern.test(output.stdout))
        throw new Error(`It never printed ${pattern}: ${early.stdout}${early.stderr}`);
    }
    return pattern.exec(output.stdout);
  };
  return { child, pid: child.pid, output, done, printed };
}

export const node = (args, options = {}) => start(process.execPath, args, options);

/** Runs `code` as a program of its own, with the library and the fixture actions imported. */
export function script(code, { flags = [], ...options } = {}) {
  const prelude = `import { Reactor, Pool } from 'fork-reactor';\nimport * as actions from ${JSON.stringify(fixture('actions.js'))};`;
  return node([...flags, '--input-type=module', '-e', `${prelude}\n${code}`], options);
}

/** Gives what a program printed, if it succeeded. */
export async function stdoutOf({ done }) {
  const { code, signal, stdout, stderr } = await done;
  if (code !== 0) throw new Error(`It ended with ${code ?? signal}:\n${stdout}${stderr}`);
  return stdout;
}

export const jsonOf = async (program) => JSON.parse(await stdoutOf(program));

/** Finds a program, or skips the specs that need it. Under CI they fail instead. */
export function requireProgram(context, name) {
  const path = spawnSync('sh', ['-c', `command -v ${name}`], { encoding: 'utf8' }).stdout.trim();
  if (path) return path;
  if (process.env.CI) throw new Error(`${name} is not installed`);
  console.log(`    skipped: ${name} is not installed`);
  return context.skip();
}

/** Keeps this process's warnings from being printed during a spec. Gives a function that gives those so far. */
export function watchWarnings() {
  const [seen, listeners] = [[], process.listeners('warning')];
  process
    .removeAllListeners('warning')
    .on('warning', (warning) => warning.name === 'ForkReactorWarning' && seen.push(warning));
  afterSpec(() => {
    process.removeAllListeners('warning');
    for (const listener of listeners) process.on('warning', listener);
  });
  // Node emits them on the next tick.
  return () => new Promise((resolve) => setImmediate(resolve, seen));
}
