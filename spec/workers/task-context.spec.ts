import { expect } from 'chai';
import { Reactor } from 'fork-reactor';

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
});
