// The actions of the examples. They have a module of their own, because every worker imports it.
import { pbkdf2Sync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { defineAction } from 'fork-reactor';

export const add5 = defineAction(import.meta.url, (x) => {
  if (typeof x !== 'number') throw new TypeError(`${JSON.stringify(x)} is not a number`);
  return x + 5;
});

/** Never ends for a negative number. */
export const countDown = defineAction(import.meta.url, (n) => {
  let steps = 0;
  while (n-- !== 0) steps++;
  return steps;
});

export const waitOrFail = defineAction(import.meta.url, async (ms, { signal }) => {
  await setTimeout(Math.abs(ms), undefined, { signal }).catch(() =>
    console.log('asked to stop, cleaning up'),
  );
  if (ms < 0) throw new RangeError('a wait cannot be negative');
  return ms;
});

export const deriveKey = defineAction(import.meta.url, (password) =>
  pbkdf2Sync(password, 'salt', 20_000, 8, 'sha256').toString('hex'),
);

export const compressFile = defineAction(import.meta.url, (path) =>
  gzipSync(readFileSync(path), { level: 9 }),
);
