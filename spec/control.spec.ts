import { createReadStream, writeFileSync } from 'node:fs';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect } from 'chai';
import { Pool, Reactor } from 'fork-reactor';
import { context, echo } from './fixtures/actions.js';
import { count } from './fixtures/stateful.js';
import { itBoundsMemory, itEndsPausedRuns } from './support/contract-control.js';
import { linesOf, newPool, rejection, script, stdoutOf, tempFile } from './support/helpers.js';

describe('control of a local run', () => {
  itEndsPausedRuns(newPool);
  itBoundsMemory(newPool);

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
