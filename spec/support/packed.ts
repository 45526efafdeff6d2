import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, unlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { node, project, root } from './helpers.js';

let packed;

/** What `npm pack` makes of the checkout. */
export function tarball() {
  if (packed) return packed;
  const folder = mkdtempSync(join(tmpdir(), 'fork-reactor-packed-'));
  process.once('exit', () => rmSync(folder, { recursive: true }));
  execFileSync('npm', ['pack', '--ignore-scripts', '--pack-destination', folder], {
    cwd: root,
    stdio: 'pipe',
  });
  return (packed = join(folder, readdirSync(folder)[0]));
}

/** As `project`, with the packed library in the place of a link to the checkout. */
export function packedProject(files, packages = []) {
  const folder = project(files, packages);
  const library = join(folder, 'node_modules/fork-reactor');
  unlinkSync(library);
  mkdirSync(library);
  execFileSync('tar', ['-xzf', tarball(), '-C', library, '--strip-components=1']);
  return folder;
}

/** Starts one of the checkout's development tools. */
export const tool = (name, args, options = {}) =>
  node([join(root, 'node_modules/.bin', name), ...args], options);
