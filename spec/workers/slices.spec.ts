import { expect } from 'chai';
import { jsonOf, range, script } from '../support/helpers.js';

/** Runs 20,000 tasks on one worker, of which one does `deed`, and gives those without their own result. */
function strays(deed, { flags, before = '' }) {
  return script(
    `
    const action = (n) => { if (n === 0) { ${before} } if (n === 12345) { ${deed} } return n; };
    const tasks = Array.from({ length: 20000 }, (_, n) => n);
    const outcomes = await new Reactor({ parallelism: 1 }).runSettled({ action, tasks });
    const wrong = outcomes.filter(({ index, value }) => value !== index);
    console.log(JSON.stringify(wrong.map(({ index, reason }) => [index, reason.name, reason.cause.message])));`,
    { flags },
  );
}

for (const [how, flags] of [
  ['in one loop', []],
  ['in an immediate each', ['--pending-deprecation']],
]) {
  describe(`tasks that follow one another ${how}`, () => {
    for (const [name, deed] of [
      ['rejection', `Promise.reject(new Error('stray'))`],
      ['throw from a tick', `process.nextTick(() => { throw new Error('stray'); })`],
      ['throw from a microtask', `queueMicrotask(() => { throw new Error('stray'); })`],
      [
        'rejection in an async task',
        `return (async () => { await 0; Promise.reject(new Error('stray')); })()`,
      ],
    ]) {
      it(`blame a stray ${name} on the task that left it, and print nothing`, async () => {
        const program = strays(deed, { flags });
        expect(await jsonOf(program)).to.eql([[12345, 'WorkerCrashError', 'stray']]);
        expect(program.output.stderr).to.equal('');
      });
    }

    it('go on after a throw from a tick that the action handles', async () => {
      const deed = `process.nextTick(() => { throw new Error('stray'); })`;
      const before = `process.on('uncaughtException', () => {})`;
      expect(await jsonOf(strays(deed, { flags, before }))).to.eql([]);
    });

    it('never overlap, whatever they wait for', async () => {
      const program = script(
        `
        const action = (n) => {
          const ended = globalThis.ended ?? 0;
          const end = () => ((globalThis.ended = ended + 1), ended);
          const waits = [undefined, queueMicrotask, process.nextTick, setImmediate, undefined];
          return waits[n % 5] ? new Promise(waits[n % 5]).then(end) : end();
        };
        const tasks = Array.from({ length: 5000 }, (_, n) => n);
        console.log(JSON.stringify(await new Reactor({ parallelism: 1 }).run({ action, tasks })));`,
        { flags },
      );
      expect(await jsonOf(program)).to.eql(range(5000));
    });
  });
}
