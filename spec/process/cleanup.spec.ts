import { writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { perform } from '../fixtures/actions.js';
import {
  inbox,
  jsonOf,
  rejection,
  script,
  stdoutOf,
  tempFile,
  tempFolder,
  until,
  watchWarnings,
} from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { childrenOf, commandOf, isAlive, workersOf } from '../support/processes.js';

const STUCK = `
  process.stdin.on('data', () => { throw new Error('uncaught'); });
  let count = 0;
  await new Reactor({ parallelism: 2 }).run({
    action: actions.perform,
    tasks: [['child', 'trap', 'spin'], ['child', 'spin']],
    onMessage: () => ++count === 2 && console.log('stuck'),
  });`;

const descendantsOf = (pid) => childrenOf(pid).flatMap((child) => [child, ...descendantsOf(child)]);

describe('what is left behind', () => {
  for (const [name, steps] of [
    ['ends', ['child']],
    ['crashes', ['child', ['exit', 1]]],
    ['times out', ['child', 'spin']],
  ]) {
    it(`is no program that a task started, when its worker ${name}`, async () => {
      watchWarnings();
      const started = inbox();
      await new Reactor({
        resultTimeoutMs: name === 'times out' ? 400 : 30_000,
        gracePeriodMs: 0,
      }).runSettled({
        action: perform,
        tasks: [steps],
        onMessage: started.add,
      });
      expect(started.items).to.have.length(1);
      await until(() => !isAlive(started.items[0]), 2000);
    });
  }

  for (const [name, end] of [
    ['its worker is killed', (_parent, worker) => process.kill(worker, 'SIGKILL')],
    ['the parent is killed', (parent) => parent.child.kill('SIGKILL')],
  ]) {
    it(`is no program in a process group of its own, when ${name}`, async () => {
      const parent =
        script(`await new Reactor().runSettled({ tasks: [0], action: () => process.getBuiltinModule('child_process')
        .execSync('timeout 600 sh -c "echo $PPID \\\\$PPID \\\\$\\\\$ end; exec sleep 600"', { stdio: 'inherit' }) });`);
      const [worker, ...programs] = (await parent.printed(/(\d+) (\d+) (\d+) end/)).slice(1).map(Number);
      expect(programs.map(commandOf).join()).to.include('timeout 600');
      end(parent, worker);
      await parent.done;
      await until(() => !programs.some(isAlive), 2000);
    });
  }

  it('is not waited for if it has left the group and holds the pipes', async () => {
    const onMessage = (pid) => afterSpec(() => process.kill(pid, 'SIGKILL'));
    watchWarnings();
    const results = await new Reactor({ gracePeriodMs: 0 }).run({
      action: perform,
      tasks: [[['child', { detached: true }]]],
      onMessage,
    });
    expect(results).to.have.length(1);
  });

  for (const [name, end] of [
    ['SIGKILL', ({ child }) => child.kill('SIGKILL')],
    ['SIGTERM', ({ child }) => child.kill('SIGTERM')],
    ['Ctrl-C', ({ pid }) => process.kill(-pid, 'SIGINT')],
    ['an uncaught exception', ({ child }) => child.stdin.write('\n')],
  ]) {
    it(`is no worker and no child of one, within 2 s of the parent's end by ${name}`, async () => {
      const parent = script(STUCK, { detached: true });
      await parent.printed(/stuck/);
      const family = descendantsOf(parent.pid);
      expect(family, 'two workers, their children and the guard').to.have.length(5);
      end(parent);
      await parent.done;
      await until(() => !family.some(isAlive), 2000);
    });
  }

  it('is guarded again after the guard was killed', async () => {
    const parent = script(STUCK);
    await parent.printed(/stuck/);
    const guardOf = () => childrenOf(parent.pid).find((pid) => commandOf(pid).includes('fork-reactor-guard'));
    const first = guardOf();
    process.kill(first, 'SIGKILL');
    await until(() => ![first, undefined].includes(guardOf()));
    const workers = workersOf(parent.pid);
    parent.child.stdin.write('\n');
    await until(() => !workers.some(isAlive), 2000);
  });

  it('leaves Ctrl-C to a parent that handles it, whose tasks go on', async () => {
    const gate = tempFile();
    const parent = script(
      `
      process.on('SIGINT', () => console.log('interrupted'));
      const tasks = [['say', ['gate', ${JSON.stringify(gate)}]]];
      console.log(...(await new Reactor().run({ action: actions.perform, tasks, onMessage: (pid) => console.log(pid) })));`,
      { detached: true },
    );
    const [pid] = await parent.printed(/\d+/);
    process.kill(-parent.pid, 'SIGINT');
    await parent.printed(/interrupted/);
    writeFileSync(gate, '');
    expect(await stdoutOf(parent)).to.equal(`${pid}\ninterrupted\n${pid}\n`);
  });

  it('is only the reason, whenever a run is aborted', async () => {
    for (const ms of [undefined, 0, 1, 3, 10, 20, 40, 60, 90, 130, 200]) {
      const signal = ms === undefined ? AbortSignal.abort() : AbortSignal.timeout(ms);
      const job = { action: perform, tasks: Array(4).fill(['aborted']), shared: Buffer.alloc(3e6), signal };
      expect(await rejection(new Reactor({ parallelism: 2 }).run(job))).to.equal(signal.reason);
      expect(childrenOf(process.pid)).to.eql([]);
    }
  });

  it('is no warning, listener, descriptor, timer or file, after many workers and runs', async () => {
    const program = script(
      `
      import { getEventListeners } from 'node:events';
      import { readdirSync } from 'node:fs';
      const { signal } = new AbortController();
      const job = { action: actions.perform, tasks: Array(12).fill([['print', '']]), signal, onProgress() {} };
      const count = () => ({
        listeners: [process, process.stdout, process.stderr].map((e) => e.eventNames().map((n) => [String(n), e.listenerCount(n)])),
        signal: getEventListeners(signal, 'abort').length,
        descriptors: readdirSync('/proc/self/fd').length,
        timers: process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length,
        files: readdirSync(process.env.TMPDIR),
      });
      // Node keeps a descriptor or two from its own first child on.
      await new Promise((resolve) => process.getBuiltinModule('child_process').exec('true', resolve));
      count();
      const before = count();
      await new Reactor({ parallelism: 12 }).run(job);
      const reactor = new Reactor({ parallelism: 2 });
      await Promise.all(Array.from({ length: 12 }, () => reactor.run(job)));
      for (let i = 0; i < 12; i++) await reactor.run({ ...job, tasks: [[]] });
      // A parent that waits this long in one call starts a thread, to tell that from being frozen.
      const onMessage = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
      await reactor.run({ ...job, tasks: [['say']], onMessage });
      console.log(JSON.stringify([before, count()]));`,
      { env: { TMPDIR: tempFolder() } },
    );
    const [before, after] = await jsonOf(program);
    expect(after).to.eql(before);
    expect(program.output.stderr).to.equal('');
  });
});
