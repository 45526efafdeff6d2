import { type ChildProcess, spawn } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, statSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { isReplaced, type LockedFile, openLocked } from '../checkpoint/lock.js';
import { orUndefined } from '../codec/or-undefined.js';
import type { Warn } from '../protocol/messages.js';

const NAME = /^\.fork-reactor-[\da-f]{8}\.partial$/;
/** Workers are killed as the parent ends, and one may add a file until then. */
const SWEEPER = 'read -r _; rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }';

const remove = (path: string): Promise<void> => rm(path, { recursive: true, force: true, maxRetries: 2 });

/**
 * A hidden folder of one run, for files that are not whole yet. It lies inside the output's folder, since that may be a
 * mount point, which no rename can cross.
 */
export class Staging {
  /** Only those who are told this path can look into it. */
  readonly path: string;
  readonly #outer: string;
  #lock: LockedFile | undefined;
  #sweeper: { child: ChildProcess; exited: Promise<unknown> } | undefined;

  constructor(private readonly folder: string) {
    const id = crypto.randomUUID();
    this.#outer = join(folder, `.fork-reactor-${id.slice(0, 8)}.partial`);
    this.path = join(this.#outer, id.slice(9));
  }

  /** Also clears away those of runs that were killed. */
  async open(warn: Warn): Promise<void> {
    mkdirSync(this.folder, { recursive: true });
    for (const name of readdirSync(this.folder).filter((each) => NAME.test(each)))
      await clear(join(this.folder, name));
    this.#startSweeper();
    const lockPath = join(this.#outer, 'lock');
    // Another run that starts now may take the folder for a dead one's, until it is locked.
    for (let tryCount = 1; !this.#lock; tryCount++) {
      mkdirSync(this.#outer, { recursive: true, mode: 0o711 });
      const lock = await openLocked(lockPath, warn).catch((error: unknown) => {
        if (tryCount === 5) throw error;
      });
      if (lock && isReplaced(lock.fd, lockPath)) await lock.release();
      else if (lock) this.#lock = lock;
    }
    mkdirSync(this.path);
    // Hosts may run as other users, who can write the output's folder.
    orUndefined(() => chmodSync(this.path, statSync(this.folder).mode & 0o7777));
  }

  async close(): Promise<void> {
    try {
      await this.#lock?.release();
      if (this.#lock ?? this.#sweeper) await remove(this.#outer);
    } finally {
      this.#sweeper?.child.kill('SIGKILL');
      await this.#sweeper?.exited;
    }
  }

  /** Ctrl-C ends the program without a last word, and a handler for it would change that. So a shell waits for its end. */
  #startSweeper(): void {
    if (process.platform === 'win32') return;
    const options = { detached: true, cwd: '/', env: { PATH: '/usr/bin:/bin' } };
    const child = orUndefined(() =>
      spawn('/bin/sh', ['-c', SWEEPER, 'sh', this.#outer], {
        ...options,
        stdio: ['pipe', 'ignore', 'ignore'],
      }),
    );
    if (!child) return;
    const exited = new Promise((resolve) => child.on('error', resolve).on('close', resolve));
    this.#sweeper = { child, exited };
  }
}

/** Where no lock can be had, a live run cannot be told from a dead one, and its folder stays. */
async function clear(outer: string): Promise<void> {
  let isLocked = true;
  const lock = await openLocked(join(outer, 'lock'), () => (isLocked = false)).catch(() => undefined);
  if (lock && isLocked) await remove(outer).catch(() => undefined);
  await lock?.release();
}
