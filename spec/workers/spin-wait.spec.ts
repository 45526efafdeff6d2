import { setImmediate as turn } from 'node:timers/promises';
import { expect } from 'chai';
import { SpinWait } from '../../workers/spin-wait.js';
import { newPool, range } from '../support/helpers.js';

describe('a worker that waits for its next batch', () => {
  let time, spinWait;
  beforeEach(() => {
    time = 0;
    spinWait = new SpinWait(() => time);
  });

  const turns = () => process.getActiveResourcesInfo().filter((name) => name === 'Immediate').length;

  /** Lets `ms` pass between two batches, and gives whether the worker stayed awake. */
  async function gap(ms) {
    await turn();
    const before = turns();
    spinWait.batchEnded();
    await turn();
    const isAwake = turns() > before;
    time += ms;
    spinWait.batchArrived();
    await turn();
    expect(turns()).to.equal(before);
    return isAwake;
  }

  it('stays awake in a real worker', async () => {
    const pool = newPool({ size: 1 });
    const countImmediates = () => {
      if (globalThis.count !== undefined) return globalThis.count;
      globalThis.count = 0;
      const init = (_id, type) => type === 'Immediate' && globalThis.count++;
      process.getBuiltinModule('async_hooks').createHook({ init }).enable();
    };
    await pool.run(countImmediates, 0);
    // The second call itself takes two.
    expect(await pool.run(countImmediates, 0)).to.be.above(2);
  });

  it('falls asleep when none comes', async () => {
    await turn();
    const before = turns();
    spinWait.batchEnded();
    await turn();
    expect(turns()).to.be.above(before);
    time += 1;
    await turn();
    expect(turns()).to.equal(before);
  });

  it('stays awake while they follow at once, and ever more rarely while they do not', async () => {
    const awake = async (count, ms) => {
      const found = [];
      for (const n of range(count)) if (await gap(ms)) found.push(n);
      return found;
    };
    expect(await awake(5, 0.05)).to.eql(range(5));
    expect(await awake(40, 5)).to.eql([0, 2, 5, 10, 19, 36]);
    expect(await awake(40, 0.05)).to.eql(range(40).slice(29));
  });
});
