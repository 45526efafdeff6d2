import { availableParallelism } from 'node:os';
import { posix } from 'node:path';
import { type ReadSystemFile, readSystemFile } from './system-file.js';

export interface Cgroup {
  readonly version: 1 | 2;
  /** The text of one of its files, which is empty if it has no such file. */
  readonly setting: (name: string) => string;
}

/** The control groups whose limits on `controller` bind this process: its own first, and then those above it. */
export function cgroupsOf(controller: 'cpu' | 'memory', read: ReadSystemFile): Cgroup[] {
  const groups: Cgroup[] = [];
  const lines = read('/proc/self/cgroup').matchAll(/^\d+:([^:]*):(\/.*)$/gm);
  for (const [, controllers = '', path = '/'] of lines) {
    const version = controllers === '' ? 2 : 1;
    if (version === 1 && !controllers.split(',').includes(controller)) continue;
    // The walk ends at the root, which is also where a container finds its own group.
    for (let group = path; ; group = posix.dirname(group)) {
      const folder = posix.join('/sys/fs/cgroup', version === 2 ? '' : controller, group);
      groups.push({ version, setting: (name) => read(posix.join(folder, name)) });
      if (group === '/') break;
    }
  }
  return groups;
}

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
