import { createReadStream, writeFileSync } from 'node:fs';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import { Pool, Reactor } from 'fork-reactor';
import { context, echo } from './fixtures/actions.js';
import { count } from './fixtures/stateful.js';
import { itBoundsMemory, itEndsPausedRuns } from './support/contract-control.js';
import {
  linesOf,
  newPool,
  numbersIn,
  project,
  range,
  rejection,
  script,
  stdoutOf,
  tempFile,
} from './support/helpers.js';

describe('control of a local run', () => {
  itEndsPausedRuns(newPool);
  itBoundsMemory(newPool);

  describe('with `maxMemoryMb`', () => {
    const actionIn = (text) =>
      join(
        project({ 'action.mjs': `import { setTimeout } from 'node:timers/promises';\n${text}` }),
        'action.mjs',
      );

    it('lets a worker that is replaced for its size finish its teardown', async () => {
      const action = actionIn(`import { appendFileSync } from 'node:fs';
        const rows = [];
        export const setup = (log) => log;
        export const teardown = async (log) => (await setTimeout(150), appendFileSync(log, rows.map(([n]) => n + '\\n').join('')));
        export default (n) => void rows.push([n, Buffer.alloc(2 ** 20, 1)]);`);
      const log = tempFile();
      await new Reactor({ parallelism: 1, maxMemoryMb: 120 }).runSettled({
        action,
        tasks: range(150),
        shared: log,
      });
      expect(numbersIn(log)).to.eql(range(150));
    });

    it("does not blame an action for an earlier run's memory", async () => {
      const pool = newPool({ size: 1, maxMemoryMb: 300 });
      await pool.run(() => void (globalThis.kept = Buffer.alloc(150 * 2 ** 20, 1)), 0);
      const action = actionIn(`export const setup = () => setTimeout(200, Buffer.alloc(150 * 2 ** 20, 1));
        export default (n) => n;`);
      expect(await pool.run(action, 7)).to.equal(7);
    });

    it('starts no task on a worker that is over the limit', async () => {
      const action = actionIn(`const kept = [];
        export default () => {
          const before = process.memoryUsage.rss() / 2 ** 20;
          kept.push(Buffer.alloc(50_000, 1));
          return before;
        };`);
      const outcomes = await new Reactor({ parallelism: 1, maxMemoryMb: 130 }).runSettled({
        action,
        tasks: range(4000),
      });
      // The worker's own work between its look and the task's can take a little.
      expect(outcomes.filter(({ value }) => value > 130).length).to.be.below(10);
    });
  });

  it('gives a slow `onOutput` all of the output, also the last', async () => {
    const [full, pieces] = [tempFile(), []];
    let open;
    const gate = new Promise((resolve) => (open = resolve));
    // Its last line comes once the parent has stopped reading, and so waits in the socket.
    const action = async (path) => {
      process.stdout.write('x'.repeat(2 ** 24 - 2 ** 20));
      for (
        ;
        !process.getBuiltinModule('node:fs').existsSync(path);
        await new Promise((done) => setTimeout(done, 5))
      )
        process.stdout.write('x'.repeat(8192));
      console.log('last');
    };
    let weight = 0;
    const onOutput = (text) => {
      pieces.push(text);
      if ((weight += text.length + 512) > 2 ** 24) writeFileSync(full, '');
      return gate;
    };
    for await (const { status } of new Reactor({ pool: newPool() }).stream({
      action,
      tasks: [full],
      onOutput,
    })) {
      expect(status).to.equal('fulfilled');
      open();
    }
    expect(pieces.join('').slice(-6)).to.equal('xlast\n');
  });

  it('keeps the program alive during a pause', async () => {
    const program = script(`const reactor = new Reactor();
      await reactor.pause();
      setTimeout(() => reactor.resume(), 300).unref();
      console.log(await reactor.run({ action: actions.add5, tasks: [1] }));`);
    expect(await stdoutOf(program)).to.equal('[ 6 ]\n');
  });

  it('refuses a readline interface that has dropped lines or closed', async () => {
    const file = tempFile();
    writeFileSync(file, 'a line\n'.repeat(100_000));
    for (const [event, pattern] of [
      ['line', /has dropped lines already/],
      ['close', /has closed already/],
    ]) {
      const input = createReadStream(file);
      const tasks = createInterface({ input });
      await once(tasks, event);
      expect((await rejection(new Reactor().run({ action: echo, tasks }))).message)
        .to.match(pattern)
        .and.include('inside a generator');
      input.destroy();
    }
  });

  it('does not end in silence on a source that can never give another task', async () => {
    const { code, stderr } = await script(`async function* tasks() { yield 1; await new Promise(() => {}); }
      await new Reactor().run({ action: actions.add5, tasks: tasks() });`).done;
    expect(code).to.equal(1);
    expect(stderr).to.include('can never give another task or end: after 1 ');
  });

  it("gives a pool's `shared` to single calls and their setup, and not to runs", async () => {
    const shared = { log: tempFile(), name: 'db' };
    const pool = newPool({ size: 1, shared });
    expect([await pool.run(count, 0), await pool.run(count, 0)]).to.eql(['db1', 'db2']);
    expect((await pool.run(context, 0)).shared).to.eql(shared);
    expect((await new Reactor({ pool }).run({ action: context, tasks: [0] }))[0].shared).to.equal(undefined);
    expect(linesOf(shared.log)).to.have.length(1);
  });

  it('says where a misplaced option belongs', async () => {
    const job = { action: echo, tasks: [] };
    expect((await rejection(new Reactor().run({ ...job, retries: 1 }))).message).to.include(
      'It belongs in new Reactor(',
    );
    expect((await rejection(newPool().run(echo, 0, { retries: 1 }))).message).to.include(
      'It belongs in new Reactor(',
    );
    expect(() => new Reactor({ checkpoint: 'a' })).to.throw(TypeError, 'It belongs in the job');
    expect(() => new Pool({ onProgress() {} })).to.throw(TypeError, 'It belongs in the job');
  });
});
