import { mkdirSync, realpathSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { newPool, project, range, tempFolder, watchWarnings } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';

/** The task is code to run first. The pause lets each worker of a pool take one. */
const LOOK = `export default async (code) => {
  if (code) eval(code);
  await new Promise((done) => setTimeout(done, 5));
  const { MODE, LOADED, SET_UP } = process.env;
  return { folder: process.cwd(), MODE, LOADED, SET_UP, pid: process.pid };
};`;
const actionWith = (text = '', files = {}) =>
  join(project({ ...files, 'look.mjs': `${text}\n${LOOK}` }), 'look.mjs');
const newFolder = () => realpathSync(tempFolder());
const distinct = (results, field) => [...new Set(results.map((result) => result[field]))];
const runOn = (pool, action, tasks = Array(6).fill(''), shared = undefined) =>
  new Reactor({ pool }).run({ action, tasks, shared });

describe("a worker's folder and environment", () => {
  const home = process.cwd();
  beforeEach(() => (process.env.MODE = 'a'));
  afterEach(() => {
    for (const name of ['MODE', 'LOADED', 'SET_UP']) delete process.env[name];
  });
  const moveTo = (folder) => {
    process.chdir(folder);
    afterSpec(() => process.chdir(home));
    return folder;
  };

  for (const [how, work] of Object.entries({
    'a run': runOn,
    'single calls': (pool, action) => Promise.all(range(6).map(() => pool.run(action, ''))),
  })) {
    it(`are the parent's at the start of ${how}, in warm workers and new ones`, async () => {
      const [pool, action] = [newPool(), actionWith()];
      const { pid } = await pool.run(action, '');
      const folder = moveTo(newFolder());
      process.env.MODE = 'b';
      const working = work(pool, action);
      process.chdir(home);
      delete process.env.MODE;
      const results = await working;
      expect([distinct(results, 'folder'), distinct(results, 'MODE')]).to.eql([[folder], ['b']]);
      expect(distinct(results, 'pid')).to.include(pid);
      const later = await work(pool, action);
      expect([distinct(later, 'folder'), distinct(later, 'MODE')]).to.eql([[home], [undefined]]);
    });
  }

  it('see one variable take the place of another', async () => {
    const [pool, action] = [newPool({ size: 1 }), actionWith()];
    await pool.run(action, '');
    delete process.env.MODE;
    process.env.LOADED = 'a';
    expect(await pool.run(action, '')).to.include({ MODE: undefined, LOADED: 'a' });
  });

  it('stay under the options `cwd` and `env`', async () => {
    const [cwd, action] = [newFolder(), actionWith()];
    const pool = newPool({ size: 1, cwd, env: { MODE: 'own', LOADED: undefined } });
    await pool.run(action, '');
    moveTo(newFolder());
    Object.assign(process.env, { MODE: 'b', LOADED: 'b', SET_UP: 'b' });
    expect((await runOn(pool, action, ['']))[0]).to.include({
      folder: cwd,
      MODE: 'own',
      LOADED: undefined,
      SET_UP: 'b',
    });
  });

  it('are kept apart for runs that take turns on one worker, with what their setups have set', async () => {
    const pool = newPool({ size: 1 });
    const action = actionWith(`export const setup = (name) => void (name && (process.env.SET_UP = name));
      export const teardown = () => { if (process.env.SET_UP && process.env.MODE !== 'a') throw new Error('not mine'); };`);
    const warnings = watchWarnings();
    const first = runOn(pool, action, Array(20).fill(''), 'first');
    process.env.MODE = 'b';
    const both = await Promise.all([first, runOn(pool, action, Array(20).fill(''))]);
    expect(both.map((results) => [...distinct(results, 'MODE'), ...distinct(results, 'SET_UP')])).to.eql([
      ['a', 'first'],
      ['b', undefined],
    ]);
    expect([distinct(both.flat(), 'pid').length, await warnings()]).to.eql([1, []]);
  });

  it('keep what a module set at its load, and what the setup of single calls set', async () => {
    const [pool, folder] = [newPool({ size: 1 }), newFolder()];
    const action = actionWith(`process.env.LOADED = 'x'; process.chdir(${JSON.stringify(folder)});
      export const setup = () => void (process.env.SET_UP = 'y');`);
    const before = await pool.run(action, '');
    process.env.MODE = 'b';
    const expected = { folder, MODE: 'b', LOADED: 'x', SET_UP: 'y', pid: before.pid };
    expect([...(await runOn(pool, action, [''])), await pool.run(action, '')]).to.eql([expected, expected]);
  });

  it('keep what a preloaded module set', async () => {
    const pool = newPool({ size: 1, execArgv: ['--import', 'data:text/javascript,process.env.LOADED="x"'] });
    expect(await pool.run(actionWith(), '')).to.include({ LOADED: 'x' });
  });

  it("lose what an earlier run's tasks set", async () => {
    const [pool, action] = [newPool({ size: 1 }), actionWith()];
    const [, changed] = await runOn(pool, action, [
      `process.chdir('/'); process.env.LOADED = 'x'; delete process.env.MODE`,
      '',
    ]);
    expect(changed).to.include({ folder: '/', LOADED: 'x', MODE: undefined });
    expect((await runOn(pool, action, ['']))[0]).to.include({
      folder: home,
      LOADED: undefined,
      MODE: 'a',
      pid: changed.pid,
    });
  });

  for (const [operator, expected] of [
    ['??=', 'new'],
    ['=', 'x'],
  ]) {
    it(`are a new worker's when the parent changes a variable that a module sets with ${operator}`, async () => {
      const [pool, action] = [newPool({ size: 1 }), actionWith(`process.env.LOADED ${operator} 'x';`)];
      await pool.run(action, '');
      process.env.LOADED = 'new';
      expect(await pool.run(action, '')).to.include({ LOADED: expected });
      process.env.LOADED = 'newer';
      expect((await runOn(pool, action, ['']))[0]).to.include({ LOADED: expected.replace('new', 'newer') });
    });
  }

  it('have in every run what a package sets that `setup` loads, as dotenv does', async () => {
    const pool = newPool({ size: 1 });
    const action = actionWith(`export const setup = () => import('./env.cjs');`, {
      'env.cjs': `process.env.LOADED = 'x';`,
    });
    const results = [await runOn(pool, action, ['']), await runOn(pool, action, [''])];
    expect(distinct(results.flat(), 'LOADED')).to.eql(['x']);
  });

  it('are warned of when the folder has gone, and are right again once it is back', async () => {
    const [pool, action, warnings] = [newPool({ size: 1 }), actionWith(), watchWarnings()];
    await pool.run(action, '');
    const folder = join(newFolder(), 'gone');
    mkdirSync(folder);
    moveTo(folder);
    rmdirSync(process.cwd());
    await runOn(pool, action, ['']);
    expect((await warnings()).map(({ message }) => message.includes(folder))).to.eql([true]);
    mkdirSync(folder);
    expect((await runOn(pool, action, ['']))[0]).to.include({ folder });
  });
});
