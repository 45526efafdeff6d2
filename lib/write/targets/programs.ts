// What Node has no call for is left to the programs of the system. Each function copes with their absence.

import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { orUndefined } from '../../codec/or-undefined.js';

/** The number of `renameat2` on Linux. */
const RENAME_CALL: Partial<Record<string, number>> = { x64: 316, arm64: 276 };
const EXCHANGE = 'exit(syscall(0 + $ARGV[0], -100, $ARGV[1], -100, $ARGV[2], 2) != 0)';

function run(program: string, ...args: string[]): { isDone: boolean; output: string } {
  const options = { env: { PATH: '/usr/bin:/bin' }, encoding: 'latin1', maxBuffer: Infinity } as const;
  const result =
    process.platform === 'linux' ? orUndefined(() => spawnSync(program, args, options)) : undefined;
  return { isDone: result?.status === 0, output: result?.stdout ?? '' };
}

const DEPTHS = { itself: '-lnqd', entries: '-lnqa', tree: '-lnqaR' };

/** Whether any of these has an access control list. The group's bits of its mode are then only a limit for that list. */
export function hasAcl(paths: readonly string[], depth: keyof typeof DEPTHS = 'itself'): boolean {
  return /^[-d]\S{9}\+/m.test(run('ls', DEPTHS[depth], '--', ...paths).output);
}

/** Gives `to` the mode and the list of `from`, and says whether it could. A folder also gets empty copies of all that is in `from`. */
export function copyAcl(from: string, to: string): boolean {
  return run('cp', '-RT', '--attributes-only', '--preserve=mode', '--', from, to).isDone;
}

/** Has two folders change places in one step, and says whether it could. */
export function exchange(first: string, second: string): boolean {
  const inode = (): bigint => statSync(first, { bigint: true }).ino;
  const [before, call] = [inode(), RENAME_CALL[process.arch]];
  // A program may be killed after it has done its work, so its exit code does not tell.
  run('mv', '-T', '--exchange', '--', first, second);
  // `mv` can do it only since coreutils 9.5.
  if (inode() === before && call) run('perl', '-e', EXCHANGE, String(call), first, second);
  return inode() !== before;
}
