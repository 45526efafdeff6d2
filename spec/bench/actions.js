import { defineAction } from 'fork-reactor';
import work from './work.cjs';

export const [add5, shout, retag, echo, hashShort, hashMedium, hashLong, spin] = [
  ...[work.add5, work.shout, work.retag, work.echo],
  ...[work.hashShort, work.hashMedium, work.hashLong, work.spin],
].map((fn) => defineAction(import.meta.url, fn));
