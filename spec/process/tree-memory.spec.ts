import { expect } from 'chai';
import { ProcessTreeMemory } from '../../lib/process/system/tree-memory.js';

/** The worker is process 1. `processes` has each one's figures in megabytes. */
function familyOf(processes) {
  const reads = [];
  const read = (path) => {
    reads.push(path);
    const figures = Object.entries(processes[path.split('/')[2]] ?? {});
    return figures.map(([name, mb]) => `${name}:\t${1024 * mb} kB\n`).join('');
  };
  const memory = new ProcessTreeMemory(1, () => Object.keys(processes).slice(1).map(Number), read);
  return { memory, walkCount: () => reads.filter((path) => path.endsWith('smaps_rollup')).length };
}

describe("a family's memory", () => {
  const worker = { VmRSS: 50, RssFile: 40, VmHWM: 50 };
  const forked = { VmRSS: 102, RssFile: 2, Pss: 26, Pss_File: 1 };

  it('has the pages that forked programs share once, and walks them again only for new programs', () => {
    const processes = { 1: worker, 2: forked, 3: forked, 4: forked, 5: forked };
    const { memory, walkCount } = familyOf(processes);
    expect([memory.use(true).ownMb, walkCount()]).to.eql([410, 0]);
    expect([memory.use(false).ownMb, memory.use(false).residentMb, walkCount()]).to.eql([110, 158, 4]);
    for (const id of [2, 3, 4, 5, 6]) processes[id] = { ...forked, Pss: 21 };
    expect(memory.use(false).ownMb).to.equal(110);
  });

  it('needs no walk for one large program', () => {
    const { memory, walkCount } = familyOf({ 1: worker, 2: { VmRSS: 2, RssFile: 1 }, 3: forked });
    expect([memory.use(false).ownMb, walkCount()]).to.eql([111, 0]);
  });

  it('is the plain sum where the kernel tells no shares', () => {
    const { memory } = familyOf({ 1: worker, 2: { VmRSS: 100 }, 3: { VmRSS: 100 } });
    expect([memory.use(false).ownMb, memory.exactResidentMb()]).to.eql([210, 250]);
  });

  for (const [where, figures] of [
    ['a tmpfs', { RssShmem: 200 }],
    ['a disk', { RssFile: 240 }],
  ]) {
    it(`leaves out \`shared\` that is mapped from ${where}`, () => {
      const processes = { 1: worker };
      const { memory } = familyOf(processes);
      memory.willMap(200 * 2 ** 20);
      processes[1] = { ...worker, VmRSS: 255, VmHWM: 275, ...figures };
      expect(memory.use(false)).to.eql({ residentMb: 55, ownMb: 15, workerPeakMb: 35 });
    });
  }

  it("counts other shared memory as the worker's own", () => {
    const { memory } = familyOf({ 1: { ...worker, VmRSS: 250, RssShmem: 200 } });
    expect(memory.use(false)).to.include({ residentMb: 250, ownMb: 210 });
  });
});
