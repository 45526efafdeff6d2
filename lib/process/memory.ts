import { readFileSync } from 'node:fs';
import { attempt } from '../codec/refusal.js';

/** The resident memory of a process. Only Linux tells it without a program being run. */
export function residentMbOf(pid: number): number | undefined {
  const status =
    process.platform === 'linux' ? attempt(() => readFileSync(`/proc/${pid}/status`, 'latin1')) : undefined;
  const kilobytes = /^VmRSS:\s*(\d+)/m.exec(status ?? '')?.[1];
  return kilobytes === undefined ? undefined : Number(kilobytes) / 1024;
}
