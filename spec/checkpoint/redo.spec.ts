import { mkdirSync, readFileSync, rmSync, statSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { lines, paths } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { queryEntryOf } from '../../lib/protocol/code-version.js';
import { collect, linesOf, newPool, project, rejection, watchWarnings } from '../support/helpers.js';

const layoutOf = (tag) => `export const layout = (page) => '${tag}' + page;`;
const PAGE = `import { layout } from './layout.mjs'; export default (page) => layout(page);`;

describe('code that has changed since its checkpoint', () => {
  let folder, warnings;
  beforeEach(() => {
    folder = project({ 'page.mjs': PAGE, 'layout.mjs': layoutOf('p') }, ['tsx']);
    warnings = watchWarnings();
  });
  const at = (name) => join(folder, name);
  const edit = (name, text) => writeFileSync(at(name), text);
  const messages = async () => (await warnings()).splice(0).map(({ message }) => message);
  const reactorOn = (pool) => new Reactor(pool ? { pool } : { parallelism: 1 });
  const jobWith = (job) => ({
    action: at('page.mjs'),
    tasks: ['a', 'b'],
    checkpoint: at('checkpoint'),
    ...job,
  });

  /** Each gives the results, with a `!` for those that were restored. */
  const methods = {
    async stream({ pool, ...job } = {}) {
      const outcomes = await collect(reactorOn(pool).stream(jobWith(job)));
      return outcomes.map(({ value, restored }) => value + (restored ? '!' : '')).join();
    },
    'stream with a key': (job) => methods.stream({ key: String, ...job }),
    async write({ pool, ...job } = {}) {
      const { restored } = await reactorOn(pool).write(jobWith({ to: lines(at('out')), ...job }));
      return linesOf(at('out'))
        .map((line, index) => line + (index < restored ? '!' : ''))
        .join();
    },
  };
  const redo = { redoOnCodeChange: true };

  for (const [name, run] of Object.entries(methods)) {
    it(`is done again by ${name} with redoOnCodeChange, and only once`, async () => {
      expect([await run(redo), await run(redo)]).to.eql(['pa,pb', 'pa!,pb!']);
      edit('layout.mjs', layoutOf('h'));
      expect([await run(redo), await run(redo), await run()]).to.eql(['ha,hb', 'ha!,hb!', 'ha!,hb!']);
      expect(await messages()).to.eql([]);
    });

    it(`gives a warning from a finished ${name}, until the edit is undone`, async () => {
      await run();
      edit('layout.mjs', layoutOf('h'));
      expect(await run()).to.equal('pa!,pb!');
      expect((await messages()).join()).to.match(/differs in layout.mjs\. .*redoOnCodeChange/);
      edit('layout.mjs', layoutOf('p'));
      await run();
      expect(await messages()).to.eql([]);
    });

    it(`is done again by ${name} if it is a function without a name`, async () => {
      await run({ ...redo, action: (page) => `1${page}` });
      const job = { ...redo, action: (page) => `2${page}` };
      expect([await run(job), await run(job), await messages()]).to.eql(['2a,2b', '2a!,2b!', []]);
    });

    it(`is noticed by ${name} in the query of a module, on any pool`, async () => {
      edit('query.mjs', `export default (page) => import.meta.url.split('=')[1] + page;`);
      for (const pool of [undefined, new InProcessPool()]) {
        const checkpoint = at(pool ? 'in-process' : 'forked');
        const job = (k) => ({ pool, checkpoint, action: `${pathToFileURL(at('query.mjs'))}?k=${k}` });
        await run(job(2));
        expect(await run(job(100))).to.equal('2a!,2b!');
        expect((await messages()).join()).to.include("differs in the query in the module's URL");
        expect(await run({ ...job(100), ...redo })).to.equal('100a,100b');
      }
    });
  }

  it('is done again for just the results of other versions, but for all of a write', async () => {
    for (const [name, expected] of [
      ['stream', 'ha,hb!'],
      ['write', 'ha,hb'],
    ]) {
      const job = { checkpoint: at(name) };
      edit('layout.mjs', layoutOf('p'));
      await methods[name]({ ...job, tasks: ['a'] });
      edit('layout.mjs', layoutOf('h'));
      await methods[name](job);
      expect(await methods[name]({ ...job, ...redo })).to.equal(expected);
    }
  });

  it('is warned of if a warm worker still has the old version', async () => {
    const pool = newPool({ size: 1 });
    await methods.stream({ ...redo, pool });
    edit('layout.mjs', layoutOf('h'));
    await methods.stream({ ...redo, pool });
    expect((await messages()).join()).to.match(/another version of layout.mjs.*shrink\(\)/);
    expect(await methods.stream(redo)).to.equal('ha,hb');
  });

  it('cannot be done again without a checkpoint', async () => {
    const error = await rejection(methods.stream({ ...redo, checkpoint: undefined }));
    expect(String(error)).to.match(/^TypeError: "redoOnCodeChange".*needs "checkpoint"/);
  });

  /** A file's time lags the clock by some milliseconds. */
  function touch(name) {
    const now = Date.now();
    do utimesSync(at(name), new Date(), new Date());
    while (statSync(at(name)).ctimeMs <= now + 1);
  }

  for (const [main, files] of Object.entries({
    'json.cjs': {
      'json.cjs': `const data = require('./data.json'); module.exports = (page) => ((data.used = true), data.tag + page);`,
      'data.json': '{ "tag": "p" }',
    },
    'page.mts': {
      'page.mts': PAGE.replace('layout.mjs', 'typed.mjs'),
      'typed.mts': `${layoutOf('p')} type A = 1;`,
    },
  })) {
    it(`is not a touch of the files of ${main} on a warm pool`, async () => {
      for (const [name, text] of Object.entries(files)) edit(name, text);
      Object.keys(files).forEach(touch);
      const job = { action: at(main), pool: newPool({ size: 1 }) };
      await methods.stream({ ...job, checkpoint: undefined });
      Object.keys(files).forEach(touch);
      await methods.stream(job);
      expect(await methods.stream({ action: at(main), tasks: ['a', 'b', 'c'] })).to.equal('pa!,pb!,pc');
      expect(await messages()).to.eql([]);
    });
  }

  it('is not a JSON file that the action generates once and then loads', async () => {
    edit(
      'table.cjs',
      `const fs = require('node:fs'), path = __dirname + '/table.json', now = Date.now();
      if (!fs.existsSync(path)) do fs.writeFileSync(path, '["p"]'); while (fs.statSync(path).ctimeMs <= now + 1);
      const table = require('./table.json'); module.exports = (page) => table[0] + page;`,
    );
    await methods.stream({ action: at('table.cjs') });
    expect(await methods.stream({ action: at('table.cjs'), tasks: ['a', 'b', 'c'] })).to.equal('pa!,pb!,pc');
    expect([await messages(), readFileSync(at('table.json'), 'utf8')]).to.eql([[], '["p"]']);
  });

  /** As `methods.stream`, for one unchanged file whose name the action is to leave out. */
  async function incrementally() {
    let restored;
    const onProgress = (progress) => void (restored = progress.restored);
    const job = { tasks: paths(at('input')), incremental: true, checkpoint: at('files'), onProgress };
    const [result] = await reactorOn().run(jobWith(job));
    return result[0] + (restored ? '!' : '');
  }

  async function expectRedoAfter(change) {
    edit('input', '');
    const both = async () => (await Promise.all([methods.stream(redo), incrementally()])).join();
    expect([await both(), await both()]).to.eql(['pa,pb,p', 'pa!,pb!,p!']);
    change();
    expect([await both(), await messages()]).to.eql(['ha,hb,h', []]);
  }

  const MAKE = `import { createRequire } from 'node:module';`;
  for (const [how, text] of Object.entries({
    'by a computed name': `const tag = createRequire(import.meta.url)('./c' + '.json'); export default (page) => tag + page;`,
    'in a task': `export default (page) => createRequire(import.meta.url)('./c.json') + page;`,
    'under another name': `const load = createRequire(import.meta.url); export default (page) => load('./c.json') + page;`,
  })) {
    it(`is noticed in a JSON file that is required ${how}`, async () => {
      edit('page.mjs', MAKE + text);
      edit('c.json', '"p"');
      await expectRedoAfter(() => edit('c.json', '"h"'));
    });
  }

  function link(name, target) {
    rmSync(at(name), { force: true });
    symlinkSync(at(target), at(name));
  }

  /** Their `index.mjs` is the same, and only what that imports differs. */
  function addReleases(tags) {
    for (const [name, tag] of Object.entries(tags)) {
      mkdirSync(at(name));
      edit(`${name}/package.json`, '{ "main": "index.mjs" }');
      edit(`${name}/index.mjs`, `export * from './layout.mjs';`);
      edit(`${name}/layout.mjs`, layoutOf(tag));
    }
  }

  for (const [what, name, inside, source] of [
    ['a file', 'now.mjs', '/index.mjs', `'./now.mjs'`],
    ['a folder', 'now', '', `'./now/index.mjs'`],
    ['a folder in a computed path', 'now', '', "`./now/${'index'}.mjs`"],
    ['a package', 'node_modules/now', '', `'now'`],
  ]) {
    it(`is noticed behind a link to ${what}`, async () => {
      addReleases({ one: 'p', two: 'h' });
      edit('page.mjs', `export default (await import(${source})).layout;`);
      link(name, `one${inside}`);
      await expectRedoAfter(() => link(name, `two${inside}`));
    });
  }

  it('is not a link that leads to the same code in another place', async () => {
    addReleases({ one: 'p', two: 'p' });
    link('layout.mjs', 'one/index.mjs');
    await methods.write(redo);
    link('layout.mjs', 'two/index.mjs');
    rmSync(at('one'), { recursive: true });
    expect([await methods.write(redo), await messages()]).to.eql(['pa!,pb!', []]);
  });

  it('is noticed in the body and the imports of a `merge` from defineAction', async () => {
    const restored = [];
    for (const [body, gap] of [
      ['a + b', '-'],
      ['a + b', '-'],
      ['a + (b && gap + b)', '-'],
      ['a + (b && gap + b)', '+'],
    ]) {
      edit('gap.mjs', `export const gap = '${gap}';`);
      edit(
        'merge.mjs',
        `import { defineAction } from 'fork-reactor'; import { gap } from './gap.mjs';
        export const merge = defineAction(import.meta.url, (a, b) => ${body});`,
      );
      const { merge } = await import(`${pathToFileURL(at('merge.mjs'))}?${restored.length}`);
      const job = { ...redo, tasks: ['a'], initial: '', add: (a, b) => a + b, merge };
      await reactorOn().reduce(jobWith({ ...job, onProgress: (last) => (job.restored = last.restored) }));
      restored.push(job.restored);
    }
    expect(restored).to.eql([0, 1, 0, 0]);
  });

  it('is not the query of a module that uses its URL only to find files', () => {
    const reads = (text) => Object.keys(queryEntryOf('file:///a.mjs?t=1', text)).length > 0;
    const plain = [
      'defineAction(import.meta.url, f)',
      "new URL(join('a', 'b'), import.meta.url)",
      'createRequire(import.meta.url)',
      'import.meta.dirname',
    ];
    const reading = ['optionsOf(import.meta.url)', 'const { url } = import.meta', 'new URL(import.meta.url)'];
    expect([plain.filter(reads), reading.filter(reads)]).to.eql([[], reading]);
  });
});
