import { writeFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'chai';
import { AwakeClock } from '../../lib/process/system/awake-clock.js';
import { script, stdoutOf, tempFile } from '../support/helpers.js';
import { SteppedClock } from '../support/stepped.js';

/** A timer of three seconds in a process that can be frozen, kept busy, or made to wait in a blocking call. */
function newProcess() {
  const real = new SteppedClock();
  const world = { real, cpuMs: 0, awakeMs: 0, monitorCount: 0, hasFired: false };
  const startMonitor = () => {
    const since = world.awakeMs;
    world.monitorCount++;
    return { awakeMs: () => world.awakeMs - since, stop: () => world.monitorCount-- };
  };
  const clock = new AwakeClock(real, { cpuMs: () => world.cpuMs, startMonitor });
  clock.after(3000, () => (world.hasFired = true));
  return Object.assign(world, {
    clock,
    freeze: (ms) => real.block(ms),
    wait: (ms) => ((world.awakeMs += ms), real.block(ms)),
    compute: (ms) => ((world.cpuMs += ms), world.wait(ms)),
  });
}

describe('time in which the job stood still', () => {
  it('never counts, however often it comes', () => {
    const world = newProcess();
    for (let round = 0; round < 29; round++) {
      world.real.advance(100);
      world.freeze(round % 2 ? 4000 : 200);
    }
    expect([world.hasFired, world.clock.now()]).to.eql([false, 2900]);
    world.real.advance(100);
    expect(world.hasFired).to.equal(true);
  });

  it('is told from a busy event loop by the CPU time alone', () => {
    const world = newProcess();
    world.compute(3000);
    expect([world.hasFired, world.monitorCount]).to.eql([true, 0]);
  });

  it('is told from a blocking call by a monitor, which leaves when nothing is timed', () => {
    const world = newProcess();
    world.wait(4000);
    world.freeze(4000);
    expect([world.hasFired, world.monitorCount]).to.eql([false, 1]);
    world.wait(4000);
    expect(world.hasFired).to.equal(true);
    world.real.advance(100);
    expect([world.monitorCount, world.real.timers.size]).to.eql([0, 0]);
  });

  it('times out no task of a real job that is stopped again and again', async () => {
    const gate = tempFile();
    const parent = script(`const tasks = [['say', ['gate', ${JSON.stringify(gate)}]]];
      await new Reactor({ resultTimeoutMs: 1000 }).run({ action: actions.perform, tasks, onMessage: (pid) => console.log(pid) });`);
    const both = [parent.pid, Number((await parent.printed(/\d+/))[0])];
    // The stops are the thing under test. Each outlasts the timeout, and the second comes under the monitor.
    for (let round = 0; round < 2; round++) {
      await pause(60);
      for (const pid of both) process.kill(pid, 'SIGSTOP');
      await pause(1100);
      for (const pid of both) process.kill(pid, 'SIGCONT');
    }
    await pause(60);
    writeFileSync(gate, '');
    await stdoutOf(parent);
  });

  for (const [how, block] of [
    ['computing', 'for (const until = Date.now() + 200; Date.now() < until; );'],
    ['waiting for programs', `process.getBuiltinModule('child_process').execSync('sleep 0.2');`],
  ]) {
    it(`does not keep a hung task from timing out under a parent that is forever ${how}`, async () => {
      const parent = script(`const onMessage = () => setInterval(() => { ${block} }, 20).unref();
        await new Reactor({ resultTimeoutMs: 300 }).run({ action: actions.perform, tasks: [['say', 'aborted']], onMessage })
          .catch((error) => console.log(error.name));`);
      expect(await stdoutOf(parent)).to.equal('TaskTimeoutError\n');
    });
  }
});
