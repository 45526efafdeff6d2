import { expect } from 'chai';
import { readSystemMemory } from '../../lib/process/system/system-memory.js';

const MB = 2 ** 20;
const MACHINE = {
  '/proc/meminfo': `MemTotal:  ${16_000 * 1024} kB\nMemFree:  1024 kB\nMemAvailable:  ${9000 * 1024} kB\nSReclaimable:  ${150 * 1024} kB\n`,
  '/proc/vmstat': 'pgfault 5\noom_kill 40\n',
};

describe('the memory that is left', () => {
  for (const [name, cgroup, files, expected] of [
    ["is the machine's without a cgroup", '', {}, { leftMb: 9000, killCount: 40 }],
    [
      "is the machine's in a cgroup without a limit",
      '0::/a',
      {
        'a/memory.max': 'max\n',
        'a/memory.current': `${MB}\n`,
        'a/memory.events': 'oom 3\noom_kill 2\noom_group_kill 9\n',
      },
      { leftMb: 9000, killCount: 2 },
    ],
    [
      'includes the page cache of a version 2 cgroup, but not its shared memory',
      '0::/',
      {
        'memory.max': `${512 * MB}\n`,
        'memory.current': `${512 * MB}\n`,
        'memory.stat': `anon ${100 * MB}\nfile ${412 * MB}\nshmem ${12 * MB}\ninactive_file ${300 * MB}\nactive_file ${100 * MB}\n`,
      },
      { leftMb: 400 },
    ],
    [
      'is what the tightest group above has, also under `memory.high`',
      '0::/a/b',
      {
        'a/b/memory.max': `${900 * MB}\n`,
        'a/b/memory.current': `${100 * MB}\n`,
        'a/memory.max': 'max\n',
        'a/memory.high': `${1000 * MB}\n`,
        'a/memory.current': `${950 * MB}\n`,
      },
      { leftMb: 50 },
    ],
    [
      'is read from version 1, in a container that sees its group as the root',
      '4:memory:/docker/x\n3:cpu:/other\n0::/',
      {
        'memory/memory.limit_in_bytes': `${600 * MB}\n`,
        'memory/memory.usage_in_bytes': `${590 * MB}\n`,
        'memory/memory.stat': `inactive_file 0\nactive_file 0\ntotal_inactive_file ${200 * MB}\ntotal_active_file ${40 * MB}\n`,
        'memory/memory.oom_control': 'oom_kill_disable 1\nunder_oom 0\noom_kill 6\n',
      },
      { leftMb: 250, killCount: 6 },
    ],
    [
      "ignores version 1's number for no limit",
      '4:memory:/',
      { 'memory/memory.limit_in_bytes': '9223372036854771712\n' },
      { leftMb: 9000 },
    ],
    [
      'includes the slab that a version 2 cgroup can reclaim',
      '0::/',
      {
        'memory.max': `${512 * MB}\n`,
        'memory.current': `${500 * MB}\n`,
        'memory.stat': `slab_reclaimable ${300 * MB}\nslab_unreclaimable ${50 * MB}\nslab ${350 * MB}\n`,
      },
      { leftMb: 312 },
    ],
    [
      "includes version 1's kernel memory, up to what the machine can reclaim",
      '4:memory:/',
      {
        'memory/memory.limit_in_bytes': `${512 * MB}\n`,
        'memory/memory.usage_in_bytes': `${500 * MB}\n`,
        'memory/memory.kmem.usage_in_bytes': `${200 * MB}\n`,
      },
      { leftMb: 162 },
    ],
    [
      'is bound by a version 1 parent that is out of sight',
      '4:memory:/pod/container',
      {
        'memory/memory.limit_in_bytes': '9223372036854771712\n',
        'memory/memory.usage_in_bytes': `${100 * MB}\n`,
        'memory/memory.stat': `hierarchical_memory_limit ${400 * MB}\n`,
      },
      { leftMb: 300 },
    ],
    [
      'says if a group above is killed as a whole',
      '0::/a/b',
      { 'a/b/memory.oom.group': '0\n', 'a/memory.oom.group': '1\n' },
      { killsWholeGroup: true },
    ],
    ['says if none is', '0::/a', { 'a/memory.oom.group': '0\n' }, { killsWholeGroup: false }],
    [
      'is never below nothing',
      '0::/',
      { 'memory.high': `${MB}\n`, 'memory.current': `${2 * MB}\n` },
      { leftMb: 0 },
    ],
  ]) {
    it(name, () => {
      const read = (path) =>
        path === '/proc/self/cgroup'
          ? cgroup
          : (MACHINE[path] ?? files[path.replace('/sys/fs/cgroup/', '')] ?? '');
      expect(readSystemMemory(read)).to.include(expected);
    });
  }

  it('sets no bound on a system that does not tell it', () => {
    expect(readSystemMemory(() => '')).to.eql({ leftMb: Infinity, killCount: 0, killsWholeGroup: false });
  });

  it('is known on this one', () => {
    expect(readSystemMemory().leftMb).to.be.within(1, 2 ** 30);
  });
});
