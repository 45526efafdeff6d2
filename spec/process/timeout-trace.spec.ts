import { expect } from 'chai';
import { traceIfSilent } from '../../lib/process/timeout-trace.js';
import { start } from '../support/helpers.js';

describe('the trace of a timeout', () => {
  it('leaves the worker its time to print after the signal, even if the parent was blocked', async () => {
    const { child, done } = start('sleep', ['600']);
    let signalledAt;
    const killedAt = new Promise((resolve) =>
      traceIfSilent(
        child.pid,
        () => (signalledAt = performance.now()),
        () => resolve(performance.now()),
      ),
    );
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
    expect((await killedAt) - signalledAt).to.be.above(100);
    expect((await done).signal).to.equal('SIGINT');
  });
});
