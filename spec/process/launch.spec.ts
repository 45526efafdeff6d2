import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { inheritedEnv, inheritedFlags } from '../../lib/process/launch/flags.js';
import { usableCpus } from '../../lib/process/system/cgroups.js';
import { node, project, start, stdoutOf, tempFolder } from '../support/helpers.js';

const REPORT = `new Reactor().run({ action: () => process.execArgv.join(), tasks: [0] }).then(([flags]) => console.log('flags:' + flags))`;
const REQUIRING = `const { Reactor } = require('fork-reactor'); void ${REPORT}`;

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
