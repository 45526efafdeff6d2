// npm run test:runtimes: the packed library on Bun, on Deno, and on Windows' Node under Wine.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { requireProgram, root, start, until } from '../support/helpers.js';
import { DOWNLOAD_ENV } from '../support/hooks.js';
import { packedProject } from '../support/packed.js';

const PACKAGES = ['@oven/bun-linux-x64@1', '@deno/linux-x64-glibc@2'];
// Windows' Node 24 does not start under Debian's Wine.
const WINDOWS_NODE = '--platform win-64 --no-deps --override-channels -c conda-forge nodejs=20'.split(' ');
const store = process.env.RUNTIMES ?? join(root, 'node_modules/.cache/runtimes');
const program = (path) => join(store, 'node_modules', path);
const wineEnv = {
  WINEDEBUG: '-all',
  WINEDLLOVERRIDES: 'mscoree,mshtml=',
  WINEPREFIX: join(store, 'wine'),
};

function createProject() {
  const here = join(root, 'spec/runtimes');
  const scripts = readdirSync(here).filter((name) => name.endsWith('.mjs'));
  const files = Object.fromEntries(scripts.map((name) => [name, readFileSync(join(here, name))]));
  return packedProject({ ...files, 'package.json': '{ "dependencies": { "fork-reactor": "*" } }' });
}

/** Under Wine, stdout cannot be a pipe. */
async function outputOf(command, args, { cwd = createProject(), env = {} } = {}) {
  const log = openSync(join(cwd, 'log'), 'a');
  await once(
    spawn(command, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', log, log] }),
    'exit',
  );
  return readFileSync(join(cwd, 'log'), 'utf8');
}

const expectAllToHold = (output) => expect(output.replace(/^ok .*\n/gm, '.')).to.equal('.......end\n');

describe('other runtimes', function () {
  this.timeout(600_000);

  before(() => {
    if (existsSync(program('@deno'))) return;
    mkdirSync(store, { recursive: true });
    execFileSync('npm', ['install', '--force', '--no-save', '--prefix', store, ...PACKAGES], {
      stdio: 'pipe',
      env: DOWNLOAD_ENV,
    });
  });

  it('keeps the main promises on Bun', async () => {
    expectAllToHold(
      await outputOf(program('@oven/bun-linux-x64/bin/bun'), ['checks.mjs'], { env: { DO_NOT_TRACK: '1' } }),
    );
  });

  it('keeps the main promises on Deno', async () => {
    const env = { DENO_NO_UPDATE_CHECK: '1', DENO_DIR: join(store, 'deno') };
    expectAllToHold(
      await outputOf(program('@deno/linux-x64-glibc/deno'), ['run', '-A', 'checks.mjs'], { env }),
    );
  });

  describe("Windows' Node under Wine", () => {
    const node = join(store, 'windows/node.exe');
    const wine = (command, ...args) =>
      execFileSync(command, args, { env: { ...process.env, ...wineEnv }, stdio: 'ignore' });

    before(function () {
      requireProgram(this, 'wine');
      if (!existsSync(node)) {
        const micromamba = requireProgram(this, 'micromamba');
        execFileSync(micromamba, ['create', '-y', '-p', dirname(node), ...WINDOWS_NODE], {
          stdio: 'pipe',
          env: DOWNLOAD_ENV,
        });
      }
      wine('wineboot', '-i');
      wine('wine', 'winecfg', '-v', 'win10');
    });
    after(() => existsSync(wineEnv.WINEPREFIX) && wine('wineserver', '-w'));

    it('keeps the main promises', async () =>
      expectAllToHold(await outputOf('wine', [node, 'checks.mjs'], { env: wineEnv })));

    it('leaves Ctrl-C to a parent that handles it', async () => {
      const cwd = createProject();
      const terminal = start('script', ['-qefc', `exec wine ${node} interrupted.mjs`, '/dev/null'], {
        cwd,
        env: { ...wineEnv, SHELL: '/bin/sh' },
      });
      await until(() => existsSync(join(cwd, 'running.pid')), 120_000);
      terminal.child.stdin.write('\x03');
      await terminal.done;
      expect(readFileSync(join(cwd, 'outcome.txt'), 'utf8')).to.equal('fulfilled');
    });
  });
});
