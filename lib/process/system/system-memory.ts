import { type Cgroup, cgroupsOf } from './cgroups.js';
import { figureIn, readSystemFile } from './system-file.js';

const MB = 1024 * 1024;

export interface SystemMemory {
  /** What can still be taken, under the tightest limit. `Infinity` where the system does not tell. */
  readonly leftMb: number;
  /** How many processes the kernel has killed for lack of memory. Only a rise means anything. */
  readonly killCount: number;
  /** Whether the kernel, when it kills a worker for memory, kills the parent and all other workers with it. */
  readonly killsWholeGroup: boolean;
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
  const slabBytes = 1024 * (figureIn(machine, 'SReclaimable') ?? 0);
  const groups = cgroupsOf('memory', read);
  const leftBytes = Math.min(
    1024 * (figureIn(machine, 'MemAvailable') ?? Infinity),
    ...groups.map((group) => bytesLeftIn(group, totalBytes, slabBytes)),
  );
  return {
    leftMb: Math.max(0, leftBytes / MB),
    killCount: killCountOf(groups) ?? figureIn(read('/proc/vmstat'), 'oom_kill') ?? 0,
    killsWholeGroup: groups.some(
      ({ version, setting }) => version === 2 && parseInt(setting('memory.oom.group')) === 1,
    ),
  };
}

function bytesLeftIn({ version, setting }: Cgroup, machineBytes: number, machineSlabBytes: number): number {
  const { limits, usage, sum } = FILES[version];
  let stat: string | undefined;
  const figure = (name: string): number | undefined => figureIn((stat ??= setting('memory.stat')), name);
  // Version 2 writes "max" for no limit, and version 1 a huge number. Only version 1 tells of a parent that is out of sight.
  const inherited = (version === 1 && figure('hierarchical_memory_limit')) || Infinity;
  const limit = Math.min(inherited, ...limits.map((name) => parseInt(setting(name)) || Infinity));
  if (limit >= machineBytes) return Infinity;
  // The usage includes the page cache and the caches of names and inodes, which the kernel gives up before it kills.
  const cached = (figure(`${sum}active_file`) ?? 0) + (figure(`${sum}inactive_file`) ?? 0);
  // Version 1 has one figure for all of the kernel's memory, of which no more can be reclaimed than on the whole machine.
  const slab =
    version === 2
      ? (figure('slab_reclaimable') ?? 0)
      : Math.min(parseInt(setting('memory.kmem.usage_in_bytes')) || 0, machineSlabBytes);
  return limit - (parseInt(setting(usage)) || 0) + cached + slab;
}

/** The nearest group's count, since the machine's includes the kills in other containers. */
function killCountOf(groups: Cgroup[]): number | undefined {
  for (const { version, setting } of groups) {
    const count = figureIn(setting(FILES[version].kills), 'oom_kill');
    if (count !== undefined) return count;
  }
  return undefined;
}
