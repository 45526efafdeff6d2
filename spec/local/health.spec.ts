import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { healthProblemIn } from '../../workers/health.js';
import {
  jsonOf,
  newPool,
  project,
  range,
  rejection,
  start,
  tempFolder,
  watchWarnings,
} from '../support/helpers.js';

/** A module whose one function, `trap`, is the instruction `unreachable`. */
const WASM = '0061736d0100000001040160000003020100070801047472617000000a05010300000b';

/** Refuses every call after its first failure, which task 30 causes. */
const brittle = (task, { shared }) => {
  globalThis.isBroken ||= task === 30;
  if (!globalThis.isBroken) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
  if (!globalThis.isBroken) return process.pid;
  if (!shared) throw new Error('broken');
  new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(shared, 'hex'))).exports.trap();
};
const failedIn = async (options, shared) => {
  const reactor = new Reactor({ parallelism: 1, retryDelayMs: 0, ...options });
  const outcomes = await reactor.runSettled({ action: brittle, tasks: range(60), shared });
  return outcomes.filter(({ reason }) => reason).map(({ index }) => index);
};
const thrownBy = (act) => {
  try {
    return act();
  } catch (error) {
    return error;
  }
};

describe('an unhealthy worker', () => {
  const coded = (code) => Object.assign(new Error('no'), { code });
  const circular = new Error('round');
  circular.cause = circular;
  for (const [name, thrown, expected] of [
    ['a trap', new WebAssembly.RuntimeError('unreachable'), 'trap'],
    ['a trap in another context', runInNewContext('new WebAssembly.RuntimeError()'), 'trap'],
    [
      'a trap as the cause of a cause',
      new Error('a', { cause: { cause: new WebAssembly.RuntimeError() } }),
      'trap',
    ],
    ['EMFILE', coded('EMFILE'), 'shortage'],
    ['EMFILE among several errors', new AggregateError([coded('ENOENT'), coded('EMFILE')]), 'shortage'],
    ['ENOMEM', coded('ENOMEM'), 'shortage'],
    ['a failed allocation', thrownBy(() => new ArrayBuffer(2 ** 52)), 'shortage'],
    [
      'WebAssembly memory that cannot grow',
      thrownBy(() => new WebAssembly.Memory({ initial: 1, maximum: 1 }).grow(1)),
      'shortage',
    ],
    ["a user's own RuntimeError", new (class RuntimeError extends Error {})(), undefined],
    ['an ordinary RangeError', thrownBy(() => new Array(-1)), undefined],
    ['an error that is its own cause', circular, undefined],
    ['an object that throws when it is read', new Proxy({}, { get: () => JSON.parse('') }), undefined],
    ['null', null, undefined],
  ]) {
    it(`is ${expected ? 'known by' : 'not suspected after'} ${name}`, () => {
      expect(healthProblemIn(thrown)).to.equal(expected);
    });
  }

  for (const [name, options, shared, expected] of [
    ['is replaced after a trap', {}, WASM, [30]],
    ['is replaced after a trap on each attempt', { retries: 2, parallelism: 2 }, WASM, [30]],
    ['is replaced after any throw with `recycleOnError: true`', { recycleOnError: true }, undefined, [30]],
    ['lives on after an ordinary throw', {}, undefined, range(60).slice(30)],
    [
      'lives on after a trap with `recycleOnError: false`',
      { recycleOnError: false },
      WASM,
      range(60).slice(30),
    ],
  ]) {
    it(name, async () => expect(await failedIn(options, shared)).to.eql(expected));
  }

  it('serves no further call of a pool', async () => {
    const pool = newPool({ size: 1, shared: WASM });
    const [before, error, after] = await Promise.all([
      pool.run(brittle, 0),
      rejection(pool.run(brittle, 30)),
      pool.run(brittle, 0),
    ]);
    expect(error.cause.message).to.equal('unreachable');
    expect(after).to.be.a('number').and.not.equal(before);
  });

  it('fails no task through a leak of descriptors, with one retry', async () => {
    const cwd = project({
      'main.mjs': `import { Reactor } from 'fork-reactor';
        const action = (n, { attempt }) => {
          for (let i = 0; i < 25; i++) process.getBuiltinModule('fs').openSync('/dev/null');
          return attempt;
        };
        const reactor = new Reactor({ parallelism: 2, retries: 1, retryDelayMs: 0, stopOnError: false });
        console.log(JSON.stringify(await reactor.run({ action, tasks: Array(24).fill(0) })));`,
    });
    const attempts = await jsonOf(
      start('sh', ['-c', `ulimit -n 128 && exec "${process.execPath}" main.mjs`], { cwd }),
    );
    expect(new Set(attempts)).to.eql(new Set([1, 2]));
  });

  it("does not fail the next action's setup with what an earlier one has leaked", async () => {
    const pool = newPool({ size: 1 });
    await pool.run(() => void (globalThis.isFull = true), 0);
    const code = `export const setup = () => { if (globalThis.isFull) throw Object.assign(new Error(), { code: 'EMFILE' }); };
      export default (n) => n;`;
    expect(await pool.run(join(project({ 'action.mjs': code }), 'action.mjs'), 7)).to.equal(7);
  });

  it('is warned of, with the option that helps, when an ordinary error has broken it', async () => {
    const warnings = watchWarnings();
    // The first two tasks wait for each other, so that both workers are at work when one breaks.
    // A failure takes time too, or the broken worker would take all the rest, which looks just like bad input.
    const code = `import { readdirSync, writeFileSync } from 'node:fs';
      export default (task, { shared }) => {
        if (task < 2) for (writeFileSync(shared + '/' + task, ''); readdirSync(shared).length < 2; );
        if (globalThis.isBroken) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
        return (${brittle})(task, {});
      };`;
    const action = join(project({ 'action.mjs': code }), 'action.mjs');
    await new Reactor({ parallelism: 2 }).runSettled({ action, tasks: range(400), shared: tempFolder() });
    expect((await warnings()).map(({ message }) => message.includes('recycleOnError'))).to.eql([true]);
  });
});
