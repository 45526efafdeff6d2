import { readdirSync, readFileSync } from 'node:fs';

function stat(pid) {
  try {
    const text = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const [state, parent] = text.slice(text.lastIndexOf(')') + 2).split(' ');
    return { state, parent: Number(parent) };
  } catch {
    return undefined;
  }
}

/** A zombie has ended, and only waits to be collected. */
export const isAlive = (pid) => !['Z', 'X', undefined].includes(stat(pid)?.state);

export const isStopped = (pid) => stat(pid)?.state === 'T';

export const childrenOf = (parent) =>
  readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid && stat(pid)?.parent === parent);

export function commandOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' ');
  } catch {
    return '';
  }
}

export const workersOf = (parent) =>
  childrenOf(parent).filter((pid) => commandOf(pid).includes('fork-reactor-worker'));
