import { availableParallelism } from 'node:os';
import { cgroupsOf } from './cgroups.js';
import { readSystemFile } from './system-file.js';

/** The CPUs this process may use. Node counts its affinity, but before version 22 not a container's quota. */
export function usableCpus(read = readSystemFile, affinity = availableParallelism()): number {
  let cpus = affinity;
  for (const { version, setting } of cgroupsOf('cpu', read)) {
    const [quota = NaN, period = NaN] = (
      version === 2
        ? setting('cpu.max').split(' ')
        : [setting('cpu.cfs_quota_us'), setting('cpu.cfs_period_us')]
    ).map(Number);
    if (quota > 0 && period > 0) cpus = Math.min(cpus, Math.ceil(quota / period));
  }
  return cpus;
}
