// npm run chaos: kills and stops real workers at random over a million tasks, and checks the promises.
import { equal, ok } from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Reactor } from 'fork-reactor';
import { childrenOf, workersOf } from '../support/processes.js';
import { leaveTrace } from './chaos-action.js';

const TASKS = 1_000_000;
const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-chaos-'));
const trace = join(folder, 'trace');
const faults = { SIGKILL: new Set(), SIGSTOP: new Set() };

function strike() {
  const workers = workersOf(process.pid).filter((pid) => !faults.SIGSTOP.has(pid));
  const pid = workers[Math.floor(Math.random() * workers.length)];
  // A worker that is stopped while it loads is rightly taken for an action that cannot load.
  const hasLoaded =
    pid && readFileSync(`${trace}.ready`, { encoding: 'utf8', flag: 'a+' }).includes(` ${pid} `);
  const signal = hasLoaded && Math.random() < 0.3 ? 'SIGSTOP' : 'SIGKILL';
  if (pid && process.kill(pid, signal)) faults[signal].add(pid);
  timer = setTimeout(strike, 50 + Math.random() * 400);
}
let timer = setTimeout(strike, 500);

const startedAt = performance.now();
const tasks = Array.from({ length: TASKS }, (_, index) => index);
try {
  const reactor = new Reactor({ parallelism: 4, resultTimeoutMs: 1000 });
  const outcomes = await reactor.runSettled({ action: leaveTrace, tasks, shared: trace });
  const seconds = (performance.now() - startedAt) / 1000;

  const starts = new Uint8Array(TASKS);
  const lastOf = new Map();
  for (const [, index, pid] of readFileSync(trace, 'latin1').matchAll(/^(\d+) (\d+)$/gm)) {
    starts[index]++;
    lastOf.set(Number(pid), Number(index));
  }
  const failed = outcomes.filter(({ status }) => status === 'rejected');
  equal(outcomes.length, TASKS, 'every task has an outcome');
  outcomes.forEach(({ index, status, value }, place) => {
    ok(index === place && starts[index] <= 1, `task ${place} is in its place, and started at most once`);
    ok(
      status === 'rejected' || (value === 3 * index && starts[index] === 1),
      `task ${place} has its own result`,
    );
  });
  equal(
    new Set(failed.map(({ reason }) => reason.pid)).size,
    failed.length,
    'one death fails at most one task',
  );
  for (const { index, reason } of failed) {
    ok(
      faults[reason.name === 'TaskTimeoutError' ? 'SIGSTOP' : 'SIGKILL'].has(reason.pid),
      `the worker of task ${index} was struck`,
    );
    ok(
      starts[index] === 0 || lastOf.get(reason.pid) === index,
      `task ${index} was the last that its worker started`,
    );
  }
  equal(childrenOf(process.pid).length, 0, 'no process is left');

  const timedOut = failed.filter(({ reason }) => reason.name === 'TaskTimeoutError').length;
  console.log(
    `${TASKS} tasks in ${seconds.toFixed(0)} s, ${faults.SIGKILL.size} workers killed and ${faults.SIGSTOP.size} stopped`,
  );
  console.log(
    `${failed.length - timedOut} tasks crashed and ${timedOut} timed out; none was lost, repeated or misblamed`,
  );
} finally {
  clearTimeout(timer);
  rmSync(folder, { recursive: true });
}
