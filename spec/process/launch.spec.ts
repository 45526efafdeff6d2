import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { usableCpus } from '../../lib/process/cpus.js';
import { inheritedEnv, inheritedFlags } from '../../lib/process/flags.js';
import { node, project, root, start, stdoutOf, tempFolder } from '../support/helpers.js';

const REPORT = `new Reactor().run({ action: () => process.execArgv.join(), tasks: [0] }).then(([flags]) => console.log('flags:' + flags))`;
const REQUIRING = `const { Reactor } = require('fork-reactor'); void ${REPORT}`;
const tool = (path) => join(root, 'node_modules', path);

describe('however the parent was started', () => {
  for (const [name, args, env] of [
    ['-e', ['-e', REQUIRING]],
    ['--eval=', [`--eval=${REQUIRING}`]],
    ['-p', ['-p', REQUIRING]],
    ['--input-type', ['--input-type', 'module', '-e', `import { Reactor } from 'fork-reactor'; ${REPORT}`]],
    ['--inspect', ['--inspect=127.0.0.1:0', 'main.cjs']],
    ['--inspect in NODE_OPTIONS', ['main.cjs'], { NODE_OPTIONS: '--inspect=127.0.0.1:0' }],
  ]) {
    it(`workers inherit V8 flags, but not ${name}`, async () => {
      const program = node(['--stack-size=900', ...args], { cwd: project({ 'main.cjs': REQUIRING }), env });
      expect(await stdoutOf(program)).to.match(/^flags:--stack-size=900$/m);
      expect(program.output.stderr.split('Debugger listening').length).to.be.at.most(2);
    });
  }

  it('runs under --test', async () => {
    const cwd = project({
      'a.test.cjs': `require('node:test')('runs', () => { const { Reactor } = require('fork-reactor'); return ${REPORT} });`,
    });
    expect(await stdoutOf(node(['--test', 'a.test.cjs'], { cwd })))
      .to.match(/flags:/)
      .and.match(/pass 1/);
  });

  it('runs under --watch', async () => {
    const program = node(['--watch', 'main.cjs'], { cwd: project({ 'main.cjs': REQUIRING }) });
    expect((await program.printed(/flags:(.*)\n[^]*Completed/))[1]).to.not.include('--watch');
  });

  it('filters flags together with their values', () => {
    const flags =
      '-r a --watch-path src --import=b --test-reporter spec -pe code --inspect-brk --expose-gc --env-file .env';
    expect(inheritedFlags(flags.split(' '))).to.eql(['-r', 'a', '--import=b', '--expose-gc']);
    const { NODE_OPTIONS } = inheritedEnv({
      NODE_OPTIONS: '"--inspect=9229" --require "/a b/c.js" --inspect_port 1 --title=a\tb',
    });
    expect(NODE_OPTIONS).to.equal('--require "/a b/c.js" --title=a\tb');
  });

  it('gives workers their own flags, environment and folder', async () => {
    const cwd = tempFolder();
    const reactor = new Reactor({ cwd, env: { ADDED: 'yes', HOME: undefined }, execArgv: ['--expose-gc'] });
    const action = () => [
      process.cwd(),
      process.env.ADDED,
      process.env.HOME,
      'PATH' in process.env,
      typeof globalThis.gc,
    ];
    expect(await reactor.run({ action, tasks: [0] })).to.eql([[cwd, 'yes', undefined, true, 'function']]);
  });
});

describe('TypeScript actions', () => {
  const files = (
    type,
    {
      here = type === 'module' ? 'import.meta.url' : '__filename',
      extension = type === 'module' ? '.js' : '',
      isErasable = false,
    } = {},
  ) => ({
    'package.json': JSON.stringify({ type }),
    'tsconfig.json': JSON.stringify({
      compilerOptions: { module: 'nodenext', target: 'es2022' },
      'ts-node': { transpileOnly: true },
    }),
    'step.ts': isErasable
      ? 'export const Step: { Size: number } = { Size: 5 };'
      : 'export enum Step { Size = 5 }',
    'actions.ts': `import { defineAction } from 'fork-reactor';
      import { Step } from './step${extension}';
      export const add = defineAction(${here}, (x: number): number => x + Step.Size);`,
    'main.ts': `import { Reactor } from 'fork-reactor';
      import { add } from './actions${extension}';
      const inline = (x: number) => { const twice = (y: number) => 2 * y; return twice(x); };
      const run = () => Promise.all([add, inline].map((action) => new Reactor().run({ action, tasks: [1] })))
        .then((results) => console.log('results:' + results));
      'it' in globalThis ? it('runs', run) : run();`,
    'plain.mjs': `import { Reactor } from 'fork-reactor';
      await new Reactor().run({ action: { module: 'actions.ts', export: 'add' }, tasks: [1] })
        .then((results) => console.log('results:' + results + ',2'), (error) => console.log(error.name, error.message));`,
  });
  const tsNode = ['ts-node', 'typescript'];

  for (const [name, type, packages, args] of [
    ['tsx', 'module', ['tsx'], [tool('tsx/dist/cli.mjs'), 'main.ts']],
    ['tsx', 'commonjs', ['tsx'], [tool('tsx/dist/cli.mjs'), 'main.ts']],
    ['--import tsx', 'module', ['tsx'], ['--import', 'tsx', 'main.ts']],
    ['the ts-node command', 'commonjs', tsNode, [tool('.bin/ts-node'), '-T', 'main.ts']],
    ['-r ts-node/register', 'commonjs', tsNode, ['-r', 'ts-node/register', 'main.ts']],
    ['ts-node/esm', 'module', tsNode, ['--no-warnings', '--loader', 'ts-node/esm', 'main.ts']],
    ['mocha', 'commonjs', tsNode, [tool('.bin/mocha'), '-t', '50000', '-r', 'ts-node/register', 'main.ts']],
    ["no loader but the project's tsx", 'module', ['tsx'], ['plain.mjs']],
    ["no loader but the project's ts-node", 'module', tsNode, ['plain.mjs']],
    ["no loader but the project's ts-node", 'commonjs', tsNode, ['plain.mjs']],
    ["an unrelated --import and the project's tsx", 'module', ['tsx'], ['--import', 'node:os', 'plain.mjs']],
  ]) {
    it(`load under ${name}, as ${type}`, async () => {
      expect(await stdoutOf(node(args, { cwd: project(files(type), packages) }))).to.include('results:6,2');
    });
  }

  it("load under Node's own type stripping", async function () {
    if (!process.features.typescript) this.skip();
    const cwd = project(files('module', { extension: '.ts', isErasable: true }));
    expect(await stdoutOf(node(['main.ts'], { cwd }))).to.include('results:6,2');
  });

  it('say what to install when there is no loader', async () => {
    const cwd = project(files('module', { extension: '.ts' }));
    expect(await stdoutOf(node(['plain.mjs'], { cwd }))).to.match(
      /^ActionLoadError[^]*npm install --save-dev tsx/,
    );
  });
});

describe('action modules', () => {
  for (const [name, source] of Object.entries({
    'awaits.mjs': 'const step = await Promise.resolve(1); export default (x) => x + step;',
    'plain.cjs': 'module.exports = (x) => x + 1;',
    'compiled.cjs':
      'Object.defineProperty(exports, "__esModule", { value: true }); exports.default = (x) => x + 1;',
  })) {
    it(`load from ${name}, in a folder with awkward characters`, async () => {
      const path = `a b#1%20é/${name}`;
      expect(await new Reactor().run({ action: join(project({ [path]: source }), path), tasks: [1] })).to.eql(
        [2],
      );
    });
  }

  it('can define actions in CommonJS, also when the module is loaded afresh', async () => {
    const cwd = project({
      'a #é/actions.cjs': `module.exports = { twice: require('fork-reactor').defineAction(__filename, (x) => 2 * x) };`,
      'main.cjs': `const path = require.resolve('./a #é/actions.cjs');
        require(path);
        delete require.cache[path];
        new (require('fork-reactor').Reactor)().run({ action: require(path).twice, tasks: [4] }).then(console.log);`,
    });
    expect(await stdoutOf(node(['main.cjs'], { cwd }))).to.equal('[ 8 ]\n');
  });
});

describe('the default parallelism', () => {
  it('respects CPU affinity', async () => {
    const code = `new (require('fork-reactor').Reactor)().parallelism`;
    expect(await stdoutOf(start('taskset', ['-c', '0', process.execPath, '-p', code]))).to.equal('1\n');
  });

  for (const [name, cgroup, files, expected] of [
    ['a version 2 quota', '0::/', { 'cpu.max': '150000 100000\n' }, 2],
    [
      'the quota of a group above',
      '0::/a/b',
      { 'a/cpu.max': '300000 100000\n', 'a/b/cpu.max': 'max 100000\n' },
      3,
    ],
    [
      'a version 1 quota',
      '3:cpu,cpuacct:/docker/x',
      { 'cpu/cpu.cfs_quota_us': '20000\n', 'cpu/cpu.cfs_period_us': '100000\n' },
      1,
    ],
    [
      'the lack of a quota',
      '1:cpu:/\n0::/',
      { 'cpu/cpu.cfs_quota_us': '-1\n', 'cpu/cpu.cfs_period_us': '100000\n' },
      16,
    ],
  ]) {
    it(`respects ${name}`, () => {
      const read = (path) =>
        path === '/proc/self/cgroup' ? cgroup : (files[path.replace('/sys/fs/cgroup/', '')] ?? '');
      expect(usableCpus(read, 16)).to.equal(expected);
    });
  }
});
