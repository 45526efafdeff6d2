import { type Cgroup, cgroupsOf } from './cgroups.js';
import { figureIn, readSystemFile } from './system-file.js';

const MB = 1024 * 1024;

export interface SystemMemory {
  /** What can still be taken, under the tightest limit. `Infinity` where the system does not tell. */
  readonly leftMb: number;
  /** How many processes the kernel has killed for lack of memory. Only a rise means anything. */
  readonly killCount: number;
}

const FILES = {
  1: {
    limits: ['memory.limit_in_bytes'],
    usage: 'memory.usage_in_bytes',
    kills: 'memory.oom_control',
    sum: 'total_',
  },
  2: { limits: ['memory.max', 'memory.high'], usage: 'memory.current', kills: 'memory.events', sum: '' },
};

/** Reads the memory of the machine, and of the control groups that this process is in. */
export function readSystemMemory(read = readSystemFile): SystemMemory {
  const machine = read('/proc/meminfo');
  const totalBytes = 1024 * (figureIn(machine, 'MemTotal') ?? Infinity);
  const groups = cgroupsOf('memory', read);
  const leftBytes = Math.min(
    1024 * (figureIn(machine, 'MemAvailable') ?? Infinity),
    ...groups.map((group) => bytesLeftIn(group, totalBytes)),
  );
  return {
    leftMb: Math.max(0, leftBytes / MB),
    killCount: killCountOf(groups) ?? figureIn(read('/proc/vmstat'), 'oom_kill') ?? 0,
  };
}

function bytesLeftIn({ version, setting }: Cgroup, machineBytes: number): number {
  const { limits, usage, sum } = FILES[version];
  // Version 2 writes "max" for no limit, and version 1 a huge number.
  const limit = Math.min(...limits.map((name) => parseInt(setting(name)) || Infinity));
  if (limit >= machineBytes) return Infinity;
  // The usage includes the page cache, which the kernel gives up before it kills.
  const stat = setting('memory.stat');
  const cached = (figureIn(stat, `${sum}active_file`) ?? 0) + (figureIn(stat, `${sum}inactive_file`) ?? 0);
  return limit - (parseInt(setting(usage)) || 0) + cached;
}

/** The nearest group's count, since the machine's includes the kills in other containers. */
function killCountOf(groups: Cgroup[]): number | undefined {
  for (const { version, setting } of groups) {
    const count = figureIn(setting(FILES[version].kills), 'oom_kill');
    if (count !== undefined) return count;
  }
  return undefined;
}
