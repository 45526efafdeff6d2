import { appendFileSync, cpSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { newPool, node, project, range, tempFile, tempFolder, watchWarnings } from '../support/helpers.js';
import { keepForSuite } from '../support/hooks.js';

const rateOf = (rate) => `export const rate = () => ${rate};`;
const PRICE = `import { rate } from './lib/rate.mjs'; export default (n) => n * rate();`;

describe('the version of the code that made a result', () => {
  let folder, checkpoint, warnings, pools, unusedPools, destroyPools;
  /** A file's time lags the clock by some milliseconds, in which an edit would seem older than the load before it. */
  function edit(name, text) {
    const [path, now] = [join(folder, name), Date.now()];
    do writeFileSync(path, text);
    while (statSync(path).ctimeMs <= now + 1);
  }
  const messages = async () => (await warnings()).map(({ message }) => message);
  /** Unless `pool` is given, it takes a worker that has loaded nothing of this spec's project. */
  const run = (count, { pool = unusedPools.pop(), main = 'price.mjs', ...job } = {}) =>
    new Reactor(pool ? { pool } : { parallelism: 1 }).run({
      action: join(folder, main),
      tasks: Array(count).fill(1),
      checkpoint,
      ...job,
    });

  before(async () => {
    pools = range(3).map(() => newPool({ size: 1 }));
    await Promise.all(pools.map((pool) => pool.grow(1)));
    destroyPools = keepForSuite();
  });
  after(() => destroyPools());

  beforeEach(() => {
    unusedPools = [...pools];
    checkpoint = tempFile();
    warnings = watchWarnings();
  });

  for (const [how, files, name, text, main] of [
    ['is imported', { 'price.mjs': PRICE, 'lib/rate.mjs': rateOf(2) }, 'lib/rate.mjs', rateOf(3)],
    [
      'is imported by a computed path',
      {
        'price.mjs': `const { rate } = await import('./ra' + 'te.mjs'); export default rate;`,
        'rate.mjs': rateOf(2),
      },
      'rate.mjs',
      rateOf(3),
    ],
    [
      'a task imports, through another',
      {
        'price.mjs': `export default async () => (await import('./all.mjs')).rate();`,
        'all.mjs': `export * from './rate.mjs';`,
        'rate.mjs': rateOf(2),
      },
      'rate.mjs',
      rateOf(3),
    ],
    [
      'is JSON that CommonJS requires',
      { 'price.cjs': `const rate = require('./rate'); module.exports = () => rate;`, 'rate.json': '2' },
      'rate.json',
      '3',
      'price.cjs',
    ],
  ]) {
    it(`names an edited file that ${how}`, async () => {
      folder = project(files);
      await run(2, { main });
      edit(name, text);
      expect(await run(3, { main })).to.eql([2, 2, 3]);
      expect(await messages()).to.have.length(1);
      expect((await messages())[0])
        .to.match(/^2 results from the checkpoint/)
        .and.include(`differs in ${name}. `);
    });
  }

  it('warns when all results are restored, and no worker loads the action', async () => {
    folder = project({ 'price.mjs': PRICE, 'lib/rate.mjs': rateOf(2) });
    await run(2);
    await run(2);
    expect(await messages()).to.eql([]);
    edit('lib/rate.mjs', rateOf(3));
    await run(2);
    expect((await messages()).join()).to.match(/^2 results .* differs in lib\/rate.mjs\. /);
  });

  it('names a module that is edited outside the function of its action', async () => {
    const text = (rate) => `import { defineAction } from 'fork-reactor'; ${rateOf(rate)}
      export const price = defineAction(import.meta.url, (n) => n * rate());`;
    folder = project({
      'price.mjs': text(2),
      'main.mjs': `import { Reactor } from 'fork-reactor'; import { price } from './price.mjs';
        const tasks = Array(Number(process.argv[2])).fill(1);
        console.log(...await new Reactor({ parallelism: 1 }).run({ action: price, tasks, checkpoint: 'job.checkpoint' }));`,
    });
    await node(['main.mjs', '2'], { cwd: folder }).done;
    edit('price.mjs', text(3));
    const { stdout, stderr } = await node(['main.mjs', '3'], { cwd: folder }).done;
    expect(stdout).to.equal('2 2 3\n');
    expect(stderr).to.match(/ForkReactorWarning: 2 results .* differs in price.mjs\. /);
  });

  it('sees a file that a plain function requires', async () => {
    folder = project({
      'rate.cjs': 'exports.rate = () => 2;',
      'main.mjs': `import { Reactor } from 'fork-reactor';
        const price = () => require('./rate.cjs').rate(), tasks = Array(Number(process.argv[2])).fill(1);
        await new Reactor({ parallelism: 1 }).run({ action: price, tasks, checkpoint: 'job.checkpoint' });`,
    });
    await node(['main.mjs', '1'], { cwd: folder }).done;
    edit('rate.cjs', 'exports.rate = () => 3;');
    for (const count of ['1', '2']) {
      const { stderr } = await node(['main.mjs', count], { cwd: folder }).done;
      expect(stderr).to.match(/1 result .* differs in rate.cjs\. /);
    }
  });

  it("sees the query of a module's URL, if the module reads it", async () => {
    folder = project({
      'price.mjs': `export default () => new URL(import.meta.url).searchParams.get('rate');`,
    });
    const at = (query) => ({ action: `${pathToFileURL(join(folder, 'price.mjs'))}?rate=${query}` });
    await run(1, at(2));
    expect(await run(2, at(3))).to.eql(['2', '3']);
    expect((await messages()).join()).to.include("differs in the query in the module's URL. ");
  });

  for (const [main, name, files, text] of [
    ['price.mjs', 'lib/rate.mjs', { 'price.mjs': PRICE }, rateOf],
    [
      'price.cjs',
      'rate.json',
      { 'price.cjs': `const rate = require('./rate.json'); module.exports = () => rate;` },
      String,
    ],
    ['price.mts', 'lib/rate.mts', { 'price.mts': PRICE }, (rate) => rateOf(`${rate} as number`)],
  ]) {
    it(`records the ${name} that a warm worker has loaded, and not the one on disk`, async () => {
      folder = project({ ...files, [name]: text(2) }, ['tsx']);
      // A loader for TypeScript would stay in a worker that other specs use.
      if (main.endsWith('ts')) unusedPools = [newPool({ size: 1 })];
      const pool = unusedPools.pop();
      await run(1, { pool, main, checkpoint: undefined });
      edit(name, text(3));
      expect(await run(2, { pool, main })).to.eql([2, 2]);
      expect(await messages()).to.eql([]);
      expect(await run(3, { main })).to.eql([2, 2, 3]);
      expect((await messages()).join())
        .to.match(/^2 results/)
        .and.include(`differs in ${name}. `);
    });
  }

  it('warns when the workers of one run have loaded different files', async () => {
    folder = project({ 'price.mjs': PRICE, 'lib/rate.mjs': rateOf(2) });
    const reactor = new Reactor({ parallelism: 1, maxTasksPerWorker: 1 });
    async function* tasks() {
      yield 1;
      await firstDone;
      yield 1;
    }
    let onFirst;
    const firstDone = new Promise((resolve) => (onFirst = resolve));
    const values = [];
    for await (const { value } of reactor.stream({
      action: join(folder, 'price.mjs'),
      tasks: tasks(),
      checkpoint,
    })) {
      values.push(value);
      edit('lib/rate.mjs', rateOf(3));
      onFirst();
    }
    expect(values).to.eql([2, 3]);
    expect((await messages()).join()).to.match(
      /^Workers have loaded two versions .* differ in lib\/rate.mjs\. Start/,
    );
    await run(2);
    expect((await messages())[1]).to.match(/^2 results/);
  });

  it('leaves out packages, comments and the files of other actions, but not a file that those loaded first', async () => {
    folder = project({
      'price.mjs': `import 'tool';\n// import('./other.mjs')\n${PRICE}`,
      'other.mjs': `import './lib/rate.mjs'; export default () => 0;`,
      'lib/rate.mjs': rateOf(2),
    });
    cpSync(project({ 'index.js': 'exports.a = () => 1;' }), join(folder, 'node_modules/tool'), {
      recursive: true,
      filter: (path) => !path.endsWith('node_modules'),
    });
    const runAfterOther = async (count) => {
      const pool = unusedPools.pop();
      await run(1, { pool, main: 'other.mjs', checkpoint: undefined });
      await run(count, { pool });
    };
    await runAfterOther(1);
    for (const name of ['other.mjs', 'node_modules/tool/index.js']) appendFileSync(join(folder, name), ' ');
    await runAfterOther(2);
    expect(await messages()).to.eql([]);
    edit('lib/rate.mjs', rateOf(3));
    await runAfterOther(3);
    expect((await messages()).join()).to.include('differs in lib/rate.mjs. ');
  });

  it('is the same after a project is moved, in TypeScript and with a byte-order mark too', async () => {
    folder = project(
      {
        'package.json': '{ "name": "shop", "type": "module" }',
        'price.ts': `import { rate } from './rate.js'; import './marked.js'; export default (n: number) => n * rate();`,
        'rate.ts': rateOf('2 as number'),
        'marked.js': `\ufeff${rateOf(1)}`,
      },
      ['tsx'],
    );
    // A loader for TypeScript would stay in a worker that other specs use.
    unusedPools = [];
    await run(1, { main: 'price.ts' });
    const moved = join(tempFolder(), 'moved');
    renameSync(folder, moved);
    folder = moved;
    expect(await run(2, { main: 'price.ts' })).to.eql([2, 2]);
    await run(2, { main: 'price.ts' });
    expect(await messages()).to.eql([]);
  });
});
