import { expect } from 'chai';
import { Reactor } from 'fork-reactor';

/** The allocator's variables that a worker was started with, and those that its tasks and their programs see. */
async function variablesWith(options) {
  const action = () => {
    const { readFileSync } = process.getBuiltinModule('node:fs');
    const { execFileSync } = process.getBuiltinModule('node:child_process');
    const pick = (lines) => lines.filter((line) => line.startsWith('MALLOC_')).sort();
    return {
      atStart: pick(readFileSync('/proc/self/environ', 'utf8').split('\0')),
      seen: pick(Object.keys(process.env)),
      passedOn: pick(execFileSync('env', { encoding: 'utf8' }).split('\n')),
    };
  };
  const [variables] = await new Reactor(options).run({ action, tasks: [0] });
  return variables;
}

describe("the allocator's settings for workers", () => {
  before(function () {
    if (process.platform !== 'linux') this.skip();
  });

  it('apply from the start, and stay out of what a task sees and passes on', async () => {
    expect(await variablesWith({})).to.eql({
      atStart: ['MALLOC_MMAP_THRESHOLD_=33554432', 'MALLOC_TRIM_THRESHOLD_=67108864'],
      seen: [],
      passedOn: [],
    });
  });

  it("give way to the user's own, which tasks do see", async () => {
    expect(await variablesWith({ env: { MALLOC_TRIM_THRESHOLD_: '4096' } })).to.eql({
      atStart: ['MALLOC_TRIM_THRESHOLD_=4096'],
      seen: ['MALLOC_TRIM_THRESHOLD_'],
      passedOn: ['MALLOC_TRIM_THRESHOLD_=4096'],
    });
  });

  for (const options of [
    { maxMemoryMb: 500 },
    { recycleAboveMb: 500 },
    { env: { GLIBC_TUNABLES: 'glibc.malloc.arena_max=2' } },
  ]) {
    it(`are none with ${JSON.stringify(options)}`, async () => {
      expect((await variablesWith(options)).atStart).to.eql([]);
    });
  }
});
