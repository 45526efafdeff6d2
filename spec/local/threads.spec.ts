import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { withThreadShare } from '../../lib/local/threads.js';
import { usableCpus } from '../../lib/process/system/cgroups.js';
import { newPool, range } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';

describe("a worker's share of threads", () => {
  for (const [load, expected] of [
    [{ cpuCount: 16, workerCount: 16 }, '1'],
    [{ cpuCount: 16, workerCount: 3, taskCount: 16 }, '5'],
    [{ cpuCount: 2, workerCount: 8 }, '1'],
    [{ cpuCount: 16, workerCount: 16, taskCount: 15 }, undefined],
    [{ cpuCount: 16, workerCount: 1 }, undefined],
  ]) {
    it(`is ${expected ?? 'not limited'} for ${JSON.stringify(load)}`, () => {
      expect(withThreadShare({ folder: '/', variables: {} }, load).variables.RAYON_NUM_THREADS).to.equal(
        expected,
      );
    });
  }

  const cpus = usableCpus();
  const size = Math.max(2, cpus);
  const ofProgram = () =>
    process
      .getBuiltinModule('child_process')
      .execSync(
        'echo ${OMP_NUM_THREADS-none} ${GOMAXPROCS-none} ${MKL_NUM_THREADS-none} ${BLIS_NUM_THREADS-none}',
        { encoding: 'utf8' },
      )
      .trim();

  it("reaches a task's programs, and gives way to the parent's variables and to `env`", async () => {
    process.env.GOMAXPROCS = '7';
    afterSpec(() => delete process.env.GOMAXPROCS);
    const pool = newPool({ size, env: { MKL_NUM_THREADS: '3', BLIS_NUM_THREADS: undefined } });
    const results = await new Reactor({ pool }).run({ action: ofProgram, tasks: range(size) });
    expect([...new Set(results), await pool.run(ofProgram, 0)]).to.eql(['1 7 3 none', '1 7 3 none']);
  });

  it('is lifted for a run of fewer tasks than cores, also on a warm worker and from a generator', async function () {
    if (cpus < 2) this.skip();
    const reactor = new Reactor({ pool: newPool({ size }) });
    const firstOf = async (tasks) => (await reactor.run({ action: ofProgram, tasks }))[0].split(' ')[0];
    expect([await firstOf(range(size)), await firstOf([0]), await firstOf(range(50).values())]).to.eql([
      '1',
      'none',
      '1',
    ]);
    expect(await new Reactor().run({ action: ofProgram, tasks: [0].values() })).to.eql([
      'none none none none',
    ]);
  });
});
