import { existsSync, writeFileSync } from 'node:fs';
import process from 'node:process';
import { defineAction } from 'fork-reactor';

export const act = defineAction(import.meta.url, ({ value, fail, spin, exit, pidFile, gate }) => {
  if (pidFile) writeFileSync(pidFile, String(process.pid));
  if (fail) throw new RangeError('failed');
  if (exit) process.exit(exit);
  while (spin || (gate && !existsSync(gate)));
  return value;
});
