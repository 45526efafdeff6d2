import { cpSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { node, root, start, stdoutOf, tempFolder } from '../support/helpers.js';
import { packedProject, tool } from '../support/packed.js';

const GUARDED = 'if (!isWorker) main();';

function sources({ url = 'import.meta.url', call = GUARDED, isCommonJs = false }) {
  const take = (names, from) =>
    isCommonJs ? `const { ${names} } = require('${from}');` : `import { ${names} } from '${from}';`;
  return {
    'package.json': JSON.stringify({ type: isCommonJs ? 'commonjs' : 'module' }),
    'actions.js': `${take('defineAction', 'fork-reactor')}
      const rate = Number('3');
      ${isCommonJs ? 'exports.' : 'export const '}price = defineAction(${url}, (n) => n * rate);`,
    'main.js': `${take('isWorker, Reactor', 'fork-reactor')} ${take('price', './actions.js')}
      ${take('csv, lines', 'fork-reactor/files')}
      async function main() {
        const reactor = new Reactor({ parallelism: 1 });
        const prices = await reactor.run({ action: price, tasks: [1, 2], checkpoint: 'saved', progress: true });
        await reactor.write({ action: (n) => ({ n }), tasks: [1], to: csv('n.csv'), checkpoint: 'written' });
        for await (const line of lines('n.csv')) if (!/^[n1]$/.test(line)) throw new Error(line);
        console.log(prices, await reactor.run({ action: ({ n }) => +n + 1, tasks: csv('n.csv') }));
      }
      ${call}`,
  };
}

const esbuild = (format, file) => (cwd) =>
  start(
    join(root, 'node_modules/.bin/esbuild'),
    ['main.js', '--bundle', '--minify', '--platform=node', `--format=${format}`, `--outfile=out/${file}`],
    { cwd },
  );
const webpack = (config) => (cwd) => {
  const all = {
    mode: 'production',
    target: 'node20',
    entry: './main.js',
    ...config,
    output: { path: join(cwd, 'out'), filename: 'main.cjs', asyncChunks: false, ...config.output },
  };
  const code = `require(${JSON.stringify(join(root, 'node_modules/webpack'))})(${JSON.stringify(all)}, (error, stats) => {
    if (error || stats.hasErrors()) throw error ?? new Error(stats.toString());
  });`;
  return node(['--input-type=commonjs', '-e', code], { cwd });
};
const ncc = (cwd) => tool('ncc', ['build', 'main.js', '--no-cache', '-o', 'out'], { cwd });

/** Runs the bundle in a folder of its own, after the project is gone. */
async function runBundle(bundle, options) {
  const [project, cwd] = [packedProject(sources(options)), tempFolder()];
  await stdoutOf(bundle(project));
  const files = readdirSync(join(project, 'out')).filter((name) => !name.endsWith('.txt'));
  const scripts = files.filter((name) => name !== 'package.json');
  expect(scripts, 'one file').to.have.length(1);
  for (const name of files) cpSync(join(project, 'out', name), join(cwd, name));
  rmSync(project, { recursive: true });
  return node(scripts, { cwd }).done;
}

describe('in a bundle', function () {
  this.timeout(180_000);
  const commonJs = { url: '__filename', isCommonJs: true };

  for (const [name, bundle, options = {}] of [
    ['esbuild, as an ES module', esbuild('esm', 'main.mjs')],
    ['esbuild, as CommonJS', esbuild('cjs', 'main.cjs'), { url: 'import.meta.url ?? __filename' }],
    ['webpack, as CommonJS', webpack({}), commonJs],
    [
      'webpack, as an ES module',
      webpack({
        experiments: { outputModule: true },
        output: { module: true, filename: 'main.mjs' },
        module: { parser: { javascript: { importMeta: false } } },
      }),
    ],
    ['ncc, as an ES module', ncc],
    ['ncc, as CommonJS', ncc, commonJs],
  ]) {
    it(`runs from one file made by ${name}`, async () => {
      const { stdout, stderr } = await runBundle(bundle, options);
      expect([stdout, stderr.replace(/^Finished 2\/2.*\n/m, '').replace(/^\d\/2.*\n/gm, '')]).to.eql([
        '[ 3, 6 ] [ 2 ]\n',
        '',
      ]);
    });
  }

  for (const [name, bundle, options, remedy] of [
    [
      'the guard is missing',
      esbuild('esm', 'main.mjs'),
      { call: 'main();' },
      /ActionLoadError]?: Cannot use the action.*if \(!isWorker\).* bundled/,
    ],
    [
      'import.meta.url was emptied',
      esbuild('cjs', 'main.cjs'),
      {},
      /TypeError: .*A bundler empties import\.meta\.url/,
    ],
    ["the source's path was baked in", webpack({}), {}, /\nIf this program is bundled.*importMeta: false/],
  ]) {
    it(`names bundling and the remedy when ${name}`, async () => {
      const { code, stderr } = await runBundle(bundle, options);
      expect(code).to.equal(1);
      // Node quotes the line that threw, which is the whole bundle.
      expect(stderr.replace(/^.{3000,}$/gm, '')).to.match(remedy);
    });
  }
});
