import { expect } from 'chai';
import { jsonOf, range, script } from '../support/helpers.js';

/** Runs `body` for 5,000 tasks `n` on one worker, and prints each result, or what failed the task. */
const runEach = (body) =>
  script(`
    const action = (n) => { ${body} };
    const tasks = Array.from({ length: 5000 }, (_, n) => n);
    const outcomes = await new Reactor({ parallelism: 1 }).runSettled({ action, tasks });
    console.log(JSON.stringify(outcomes.map(({ value, reason }) => reason?.cause.message ?? value)));`);

const STORE = `const store = (globalThis.store ??= new (process.getBuiltinModule('async_hooks').AsyncLocalStorage)());
  const seen = store.getStore() ?? 'nothing';`;
const WAITS = `const wait = [undefined, queueMicrotask, process.nextTick, setImmediate, undefined][n % 5];`;
const THROW = `() => { throw new Error('stray'); }`;

describe('tasks that follow one another in a batch', () => {
  for (const [name, deed] of [
    ['rejection', `Promise.reject(new Error('stray'))`],
    ['throw from a tick', `process.nextTick(${THROW})`],
    ['throw from a microtask', `queueMicrotask(${THROW})`],
    ['rejection in an async task', `return (async () => { await 0; Promise.reject(new Error('stray')); })()`],
  ]) {
    it(`blame a stray ${name} on the task that left it, and print nothing`, async () => {
      const program = runEach(`if (n === 4321) { ${deed} } return n;`);
      expect(await jsonOf(program)).to.eql(range(5000).with(4321, 'stray'));
      expect(program.output.stderr).to.equal('');
    });
  }

  it('are not failed by a timer that throws between them', async () => {
    const program = runEach(`if (n % 1000 === 700) setTimeout(${THROW}); return n;`);
    expect(await jsonOf(program)).to.eql(range(5000));
  });

  it('never overlap, whatever they wait for', async () => {
    const program = runEach(`${WAITS}
      const ended = globalThis.ended ?? 0;
      const end = () => ((globalThis.ended = ended + 1), ended);
      return wait ? new Promise(wait).then(end) : end();`);
    expect(await jsonOf(program)).to.eql(range(5000));
  });

  it("do not inherit one another's async context, whatever they wait for", async () => {
    const program = runEach(`${STORE} ${WAITS}
      store.enterWith(n);
      return wait ? new Promise(wait).then(() => seen) : seen;`);
    expect(new Set(await jsonOf(program))).to.eql(new Set(['nothing']));
  });

  it('go on, in a context of their own, after a throw from a tick that the action handles', async () => {
    const program = runEach(`${STORE}
      if (n === 0) process.on('uncaughtException', () => {});
      if (n % 1000 === 700) store.run(n, process.nextTick, ${THROW});
      return seen;`);
    expect(new Set(await jsonOf(program))).to.eql(new Set(['nothing']));
  });
});
