import { expect } from 'chai';
import { AlreadyQuitError, Reactor, TaskTimeoutError } from 'fork-reactor';
import { InProcessPool } from 'fork-reactor/testing';
import { perform } from '../fixtures/actions.js';
import { count } from '../fixtures/stateful.js';
import { itEndsPausedRuns } from '../support/contract-control.js';
import { itKeepsTheContract } from '../support/contract.js';
import { linesOf, rejection, tempFile } from '../support/helpers.js';

const create = (options) => new Reactor({ pool: new InProcessPool(), ...options });

describe('InProcessPool', () => {
  itKeepsTheContract(create, { hasProcesses: false });
  itEndsPausedRuns(() => new InProcessPool());

  it('calls the very function, with copies of the values', async () => {
    const [task, result, seen] = [{ n: 1 }, { n: 2 }, []];
    const [copy] = await create().run({ action: (value) => (seen.push(value), result), tasks: [task] });
    expect([seen[0], copy]).to.eql([task, result]);
    expect([seen[0] === task, copy === result]).to.eql([false, false]);
  });

  it('sets up and tears down once for each run, and once for all single calls', async () => {
    const log = tempFile();
    const pool = new InProcessPool({ shared: { log } });
    expect(await new Reactor({ pool }).run({ action: count, tasks: [0, 0], shared: { log } })).to.eql([
      '1',
      '2',
    ]);
    expect(await Promise.all([pool.run(count, 0), pool.run(count, 0), pool.run(count, 0)])).to.eql([
      '1',
      '2',
      '3',
    ]);
    await pool.quit();
    const { pid } = process;
    expect(linesOf(log)).to.eql([`setup ${pid}`, `teardown ${pid} 2`, `setup ${pid}`, `teardown ${pid} 3`]);
    expect(await rejection(pool.run(count, 0))).to.be.instanceOf(AlreadyQuitError);
  });

  it('fails a task that times out, aborts its signal, retries it and goes on', async () => {
    const signals = [];
    const action = (task, { signal }) => task || new Promise(() => signals.push(signal));
    const outcomes = await create({ resultTimeoutMs: 200, retries: 1 }).runSettled({ action, tasks: [0, 1] });
    expect(outcomes[0].reason).to.be.instanceOf(TaskTimeoutError).and.include({ attempts: 2 });
    expect([signals.map(({ aborted }) => aborted), outcomes[1].value]).to.eql([[true, true], 1]);
  });

  it('counts its work, and drops it on destroy', async () => {
    const pool = new InProcessPool();
    const started = new Promise((onMessage) => {
      const running = rejection(
        new Reactor({ pool }).run({
          action: perform,
          tasks: [['say', 'aborted'], []],
          onMessage: () => onMessage({ running }),
        }),
      );
    });
    const { running } = await started;
    expect(pool.statistics()).to.eql({ idleWorkerCount: 0, busyWorkerCount: 1, backloggedWorkCount: 1 });
    await pool.destroy();
    expect(await running).to.be.instanceOf(AlreadyQuitError);
  });
});
