import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect } from 'chai';
import { fixture, node, root, start, stdoutOf, tempFolder } from '../support/helpers.js';
import { DOWNLOAD_ENV } from '../support/hooks.js';
import { tarball, tool } from '../support/packed.js';

const outputOf = (...args) => stdoutOf(tool(...args));
const install = (cwd, flags = []) =>
  stdoutOf(
    start('npm', ['install', '--prefer-offline', '--no-audit', ...flags, tarball()], {
      cwd,
      env: DOWNLOAD_ENV,
    }),
  );

describe('the package', function () {
  this.timeout(180_000);

  it('passes publint and @arethetypeswrong/cli', async () => {
    expect(await outputOf('publint', ['--strict', tarball()])).to.not.match(/Errors|Warnings/);
    expect(await outputOf('attw', [tarball()])).to.include('No problems found');
  });

  it('exports the same things by import and by require, and only those that the reference names', async () => {
    const reference = readFileSync(join(root, 'docs/api.md'), 'utf8');
    for (const entry of ['', '/files', '/status', '/bullmq', '/testing']) {
      const [imported, required] = [
        await import(`fork-reactor${entry}`),
        createRequire(import.meta.url)(`fork-reactor${entry}`),
      ];
      expect({ ...imported }).to.eql({ ...required });
      for (const name of Object.keys(required)) expect(reference).to.match(new RegExp(`\\b${name}\\b`));
    }
  });

  it('maps its journal when it is installed, and works the same without its optional dependency', async () => {
    const main = `import { Reactor } from 'fork-reactor';
      const action = (n) => n < 49999 ? n : process.getBuiltinModule('fs').readFileSync('/proc/self/maps', 'utf8');
      const results = await new Reactor({ parallelism: 1 }).run({ action, tasks: Array.from({ length: 50000 }, (_, n) => n) });
      console.log(/fork-reactor-.*deleted/.test(results.pop()), results.every((result, n) => result === n));`;
    for (const [flags, stdout] of [
      [[], 'true true\n'],
      [['--omit=optional'], 'false true\n'],
    ]) {
      const cwd = tempFolder();
      writeFileSync(join(cwd, 'package.json'), '{}');
      writeFileSync(join(cwd, 'main.mjs'), main);
      await install(cwd, flags);
      expect(await node(['main.mjs'], { cwd }).done).to.include({ stdout, stderr: '' });
    }
  });

  it('runs from its tarball outside the checkout, by import and by require, and its types flow', async () => {
    const cwd = tempFolder();
    const run = `new Reactor().run({ action: add5, tasks: [1, 2] }).then(console.log);`;
    for (const [name, text] of Object.entries({
      'package.json': '{ "type": "module" }',
      'actions.js': `import { defineAction } from 'fork-reactor'; export const add5 = defineAction(import.meta.url, (x) => x + 5);`,
      'main.js': `import { Reactor } from 'fork-reactor'; import { add5 } from './actions.js'; ${run}`,
      'main.cjs': `const { Reactor } = require('fork-reactor'); const { add5 } = require('./actions.js'); ${run}`,
      'remote.js': `import 'fork-reactor/bullmq';`,
    })) {
      writeFileSync(join(cwd, name), text);
    }
    await install(cwd);

    for (const main of ['main.js', 'main.cjs']) {
      expect(await node([main], { cwd }).done).to.include({ stdout: '[ 6, 7 ]\n', stderr: '' });
    }
    expect((await node(['remote.js'], { cwd }).done).stderr).to.include('npm install bullmq@6 ioredis');

    writeFileSync(
      join(cwd, 'old.cts'),
      ['', '/files', '/status', '/bullmq', '/testing']
        .map((entry) => `import 'fork-reactor${entry}';`)
        .join(''),
    );
    const programs = ['types.ts', 'write-types.ts'];
    for (const name of programs) copyFileSync(fixture(name), join(cwd, name));
    const types = ['--types', 'node', '--typeRoots', join(root, 'node_modules/@types')];
    expect(
      await outputOf(
        'tsc',
        ['--noEmit', '--strict', '--module', 'nodenext', '--target', 'es2022', ...types, ...programs],
        { cwd },
      ),
    ).to.equal('');
    expect(
      await outputOf('tsc', ['--noEmit', '--strict', '--module', 'node16', ...types, 'old.cts'], { cwd }),
    ).to.equal('');
    const oldSettings = ['--module', 'commonjs', '--target', 'es2020'];
    expect(
      await outputOf('tsc', ['--noEmit', '--strict', ...oldSettings, ...types, 'old.cts'], { cwd }),
    ).to.equal('');
  });
});
