// The main promises, for runtimes and systems that cannot run mocha's specs. It prints a line for each check.
import { deepStrictEqual, equal, match, ok } from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import process from 'node:process';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Reactor } from 'fork-reactor';
import { csv } from 'fork-reactor/files';
import { act } from './actions.mjs';

const run = (tasks, options = {}) =>
  new Reactor({ parallelism: 2, ...options }).runSettled({ action: act, tasks });
const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));
const startScript = (path) =>
  spawn(process.execPath, [...(process.versions.deno ? ['run', '-A'] : []), path], { stdio: 'ignore' });

async function until(condition) {
  for (const deadline = Date.now() + 60_000; !condition(); await pause(20))
    ok(Date.now() < deadline, `never: ${condition}`);
}

function isAlive(pid) {
  try {
    return (
      process.kill(pid, 0) &&
      !(process.platform === 'linux' && /\) Z/.test(readFileSync(`/proc/${pid}/stat`, 'utf8')))
    );
  } catch {
    return false;
  }
}

const checks = {
  async 'writes a file, goes on with it, and reads it back'() {
    const name = pathOf(`rows-${process.pid}`);
    const job = {
      action: (n) => ({ n, text: `é,${n}` }),
      to: csv(`${name}.csv.gz`),
      checkpoint: `${name}.checkpoint`,
    };
    await new Reactor().write({ ...job, tasks: [1, 2] });
    equal((await new Reactor().write({ ...job, tasks: [1, 2, 3] })).restored, 2);
    deepStrictEqual(await new Reactor().run({ action: (row) => row.text, tasks: job.to }), [
      'é,1',
      'é,2',
      'é,3',
    ]);
  },
  async 'gives results in order'() {
    const values = [
      ...Array(20_000).keys(),
      new Map([[1, new Date(5)]]),
      'x'.repeat(3e6),
      [...Array(5000).keys()],
    ];
    deepStrictEqual(
      (await run(values.map((value) => ({ value })))).map(({ value }) => value),
      values,
    );
  },
  async 'reports a throw with its stack'() {
    const [{ reason }] = await run([{ fail: true }]);
    ok(reason.cause instanceof RangeError);
    match(reason.cause.stack, /actions\.mjs/);
  },
  async 'times out a loop, and leaves no worker'() {
    const [{ reason }, next] = await run([{ spin: true }, { value: 1 }], { resultTimeoutMs: 1000 });
    deepStrictEqual([reason.name, next.value, isAlive(reason.pid)], ['TaskTimeoutError', 1, false]);
  },
  async 'fails only the tasks that crash, with their exit code'() {
    const outcomes = await run(Array.from({ length: 120 }, (_, n) => (n % 10 ? { value: n } : { exit: 3 })));
    outcomes.forEach(({ value, reason }, n) =>
      equal(reason ? `${reason.exitCode} ${reason.signal}` : value, n % 10 ? n : '3 null'),
    );
  },
  async 'leaves no orphan when the parent is killed'() {
    const parent = startScript(pathOf('stuck.mjs'));
    await until(() => existsSync('stuck.pid') && statSync('stuck.pid').size > 0);
    const worker = Number(readFileSync('stuck.pid', 'utf8'));
    ok(isAlive(worker));
    parent.kill('SIGKILL');
    await until(() => !isAlive(worker));
  },
  async 'refuses a script that would fork without end, whatever the case of its drive letter'() {
    startScript(pathOf('unguarded.mjs').replace(/^[A-Z]:/, (drive) => drive.toLowerCase()));
    await until(() => existsSync('unguarded.txt') && statSync('unguarded.txt').size > 0);
    match(readFileSync('unguarded.txt', 'utf8'), /^ActionLoadError.*without end/);
  },
};

for (const [name, check] of Object.entries(checks)) {
  await check().then(
    () => console.log(`ok ${name}`),
    (error) => console.log(`not ok ${name}\n${error.stack}`),
  );
}
console.log('end');
