import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { watchWarnings } from '../support/helpers.js';

describe("a task's context", () => {
  it('is a plain object with a signal of its own, however it is copied or wrapped', async () => {
    const action = (_task, context) => {
      const copies = [{ ...context }, Object.create(context), new Proxy(context, {})];
      const previous = globalThis.previous;
      globalThis.previous = context;
      return {
        keys: Reflect.ownKeys(copies[0]),
        isPlain: Object.getPrototypeOf(context) === Object.prototype,
        isShared: copies.every(({ signal }) => signal instanceof AbortSignal && signal === context.signal),
        isOwn: previous?.signal !== context.signal,
      };
    };
    const keys = ['index', 'attempt', 'workerId', 'shared', 'state', 'notify', 'signal'];
    expect(await new Reactor({ parallelism: 1 }).run({ action, tasks: [0, 1] })).to.eql(
      Array(2).fill({ keys, isPlain: true, isShared: true, isOwn: true }),
    );
  });

  it('is the same whatever parameters the action declares', async () => {
    const actions = [
      (_task, context = {}) => Object.keys({ ...context }),
      (...args) => Object.keys(Object.freeze(args[1])),
      (_task, { index, ...rest }) => [index === 0 && 'index', ...Object.keys(rest)],
    ];
    const reactor = new Reactor();
    for (const results of await Promise.all(actions.map((action) => reactor.run({ action, tasks: [0] }))))
      expect(results).to.eql([['index', 'attempt', 'workerId', 'shared', 'state', 'notify', 'signal']]);
  });

  it('warns once when it is used as a number, and not when it is printed', async () => {
    const warnings = watchWarnings();
    const print = (_task, context) => process.getBuiltinModule('util').inspect(context);
    expect((await new Reactor().run({ action: print, tasks: [0] }))[0]).to.match(
      /^{\s+index: 0,[^]*signal: /,
    );
    expect(await warnings()).to.eql([]);

    const gross = (net, vat = 0.2) => net * (1 + vat);
    expect(await new Reactor().run({ action: gross, tasks: [1, 2, 3] })).to.eql([NaN, NaN, NaN]);
    expect((await warnings()).map(({ message }) => message)).to.match(/^[^\n]*second argument as a number/);
    expect(await warnings()).to.have.length(1);
  });
});
