import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { posix } from 'node:path';

function readOrNothing(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The CPUs this process may use. Node counts its affinity, but before version 22 not a container's quota. */
export function usableCpus(read = readOrNothing, affinity = availableParallelism()): number {
  let cpus = affinity;
  for (const [, controllers = '', path = '/'] of read('/proc/self/cgroup').matchAll(
    /^\d+:([^:]*):(\/.*)$/gm,
  )) {
    const isVersion2 = controllers === '';
    if (!isVersion2 && !controllers.split(',').includes('cpu')) continue;
    // A group is also bound by those above it, and a container sees its own group as the root.
    for (let group = path; ; group = posix.dirname(group)) {
      const folder = posix.join('/sys/fs/cgroup', isVersion2 ? '' : 'cpu', group);
      const setting = (name: string): string => read(posix.join(folder, name));
      const [quota = NaN, period = NaN] = (
        isVersion2
          ? setting('cpu.max').split(' ')
          : [setting('cpu.cfs_quota_us'), setting('cpu.cfs_period_us')]
      ).map(Number);
      if (quota > 0 && period > 0) cpus = Math.min(cpus, Math.ceil(quota / period));
      if (group === '/') break;
    }
  }
  return cpus;
}
