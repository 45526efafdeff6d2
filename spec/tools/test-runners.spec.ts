import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { root, stdoutOf } from '../support/helpers.js';
import { packedProject, tool } from '../support/packed.js';

/** The same tests for every runner. */
const TESTS = `
test('directly', () => expect(price(2)).toBe(20));
test('in workers', async () => {
  expect(await new Reactor({ parallelism: 1 }).run({ action: price, tasks: [1, 2] })).toStrictEqual([10, 20]);
});
test('plain functions that the tool has rewritten', async () => {
  const reactor = new Reactor({ parallelism: 1 });
  expect(await reactor.run({ action: double, tasks: [1, -2] })).toStrictEqual([2, 0]);
  expect(await reactor.run({ action: later, tasks: [1] })).toStrictEqual([2]);
});
test('values of this realm', async () => {
  const tasks = [{ at: new Date(5), map: new Map([[1, [2]]]) }, Array.from({ length: 3000 }, (_, n) => ({ n }))];
  expect(await new Reactor({ parallelism: 1 }).run({ action: (x) => x, tasks })).toStrictEqual(tasks);
  const failing = new Reactor({ parallelism: 1 }).run({ action: () => { throw new TypeError('no'); }, tasks: [0] });
  await expect(failing).rejects.toBeInstanceOf(TaskError);
});
test('in process, with a mock and its setup', async () => {
  runner.spyOn(rates, 'get').mockReturnValue(3);
  expect(await new Reactor({ pool: new InProcessPool() }).run({ action: discounted, tasks: [2], shared: 1 })).toStrictEqual([5]);
});`;
const PLAIN = `const double = (x) => (x > 0 ? x * 2 : 0);\nconst later = async (x) => (await x) + 1;`;
const actionsAt = (url, n = 'n') => `const rates = { get: () => 10 };
const setup = (shared) => shared;
const price = defineAction(${url}, (${n}) => n * rates.get());
const discounted = defineAction(${url}, (${n}, context) => {
  return n * rates.get() - Number(context.state);
});`;
const NAMES = 'rates, setup, price, discounted';

const inCommonJs = {
  'package.json': '{}',
  'actions.js': `const { defineAction } = require('fork-reactor');\n${actionsAt('__filename')}\nmodule.exports = { ${NAMES} };`,
  'plain.js': `${PLAIN}\nmodule.exports = { double, later };`,
  'job.test.js': `const { Reactor, TaskError } = require('fork-reactor');
    const { InProcessPool } = require('fork-reactor/testing');
    const { ${NAMES} } = require('./actions');
    const { double, later } = require('./plain');
    const runner = jest;${TESTS}`,
};

const inModules = (extension, url, prelude) => ({
  [`actions.${extension}`]: `import { defineAction } from 'fork-reactor';\n${actionsAt(url, extension === 'ts' ? 'n: number' : 'n')}\nexport { ${NAMES} };`,
  [`plain.${extension}`]: `${PLAIN}\nexport { double, later };`,
  [`job.test.${extension}`]: `import { Reactor, TaskError } from 'fork-reactor';
    import { InProcessPool } from 'fork-reactor/testing';
    import { rates, price, discounted } from './actions';
    import { double, later } from './plain';
    ${prelude}${TESTS}`,
});

async function expectToPass(program) {
  expect(JSON.parse((await stdoutOf(program)).match(/^\{.*/m)[0])).to.include({
    numPassedTests: 5,
    numFailedTests: 0,
  });
}

describe('under a test runner', function () {
  this.timeout(180_000);
  const jest = (cwd, ...args) =>
    tool('jest', ['--json', '--testTimeout', '60000', '--cacheDirectory', join(cwd, '.cache'), ...args], {
      cwd,
    });

  it('works in Jest with no configuration', () => expectToPass(jest(packedProject(inCommonJs))));

  it('works under jest --coverage, which reaches an action in an InProcessPool', async () => {
    const cwd = packedProject(inCommonJs);
    await expectToPass(jest(cwd, '--coverage', '--coverageReporters', 'json-summary'));
    const summary = JSON.parse(readFileSync(join(cwd, 'coverage/coverage-summary.json'), 'utf8'));
    expect(summary[join(cwd, 'actions.js')].functions.pct).to.equal(100);
  });

  it('works in ts-jest', async () => {
    const compilerOptions = {
      module: 'commonjs',
      target: 'es2016',
      esModuleInterop: true,
      skipLibCheck: true,
      typeRoots: [join(root, 'node_modules/@types')],
      types: ['node', 'jest'],
    };
    const files = {
      'package.json': '{ "jest": { "preset": "ts-jest" } }',
      'tsconfig.json': JSON.stringify({ compilerOptions }),
    };
    const cwd = packedProject({ ...files, ...inModules('ts', '__filename', 'const runner = jest;') }, [
      'ts-jest',
      'typescript',
      'ts-node',
    ]);
    await expectToPass(jest(cwd));
  });

  it('works in Vitest', async () => {
    const files = inModules('js', 'import.meta.url', `import { expect, test, vi as runner } from 'vitest';`);
    const cwd = packedProject({ 'package.json': '{ "type": "module" }', ...files }, ['vitest']);
    await expectToPass(tool('vitest', ['run', '--reporter', 'json', '--testTimeout', '60000'], { cwd }));
  });

  it('keeps what `ts-node -r` preloads', async () => {
    const compilerOptions = { module: 'commonjs', baseUrl: '.', paths: { '@app/*': ['src/*'] } };
    const cwd = packedProject(
      {
        'package.json': '{}',
        'tsconfig.json': JSON.stringify({ compilerOptions, 'ts-node': { transpileOnly: true } }),
        'src/rate.ts': 'export const rate: number = 3;',
        'actions.ts': `import { defineAction } from 'fork-reactor'; import { rate } from '@app/rate';
          export const price = defineAction(__filename, (n: number) => n * rate);`,
        'main.ts': `import { Reactor } from 'fork-reactor'; import { price } from './actions';
          new Reactor().run({ action: price, tasks: [2] }).then(console.log);`,
      },
      ['ts-node', 'typescript', 'tsconfig-paths'],
    );
    expect(await stdoutOf(tool('ts-node', ['-r', 'tsconfig-paths/register', 'main.ts'], { cwd }))).to.equal(
      '[ 6 ]\n',
    );
  });
});
