import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { script } from '../support/helpers.js';

/** Prints 1.5 MB while a Node program shares its stdout, which makes that non-blocking. */
const printBesideChild = async (thenCrashes) => {
  const { spawn } = process.getBuiltinModule('child_process');
  const code = 'process.stdout.write("", () => process.send("ready")); process.stdin.resume()';
  const child = spawn(process.execPath, ['-e', code], { stdio: ['pipe', 'inherit', 'inherit', 'ipc'] });
  await new Promise((done) => child.once('message', done));
  process.stdout.write('x'.repeat(1.5e6));
  if (thenCrashes) process.kill(process.pid, 'SIGKILL');
  child.kill('SIGKILL');
};

describe("a worker's stdout and stderr", () => {
  it('give `onOutput` everything while a Node program shares them', async () => {
    let length = 0;
    await new Reactor().run({
      action: printBesideChild,
      tasks: [false],
      onOutput: (text) => void (length += text.length),
    });
    expect(length).to.equal(1.5e6);
  });

  it('lose nothing to a crash while a Node program shares them', async () => {
    const { stdout } = await script(
      `await new Reactor().runSettled({ action: ${printBesideChild}, tasks: [true] });`,
    ).done;
    expect(stdout.length).to.equal(1.5e6);
  });

  it("can be opened by name in a task's shell", async () => {
    const action = () =>
      void process
        .getBuiltinModule('child_process')
        .execSync('echo said > /dev/stderr; echo told > /dev/stdout', { stdio: 'inherit' });
    const output = { stdout: '', stderr: '' };
    await new Reactor().run({
      action,
      tasks: [0],
      onOutput: (text, { stream }) => void (output[stream] += text),
    });
    expect(output).to.eql({ stdout: 'told\n', stderr: 'said\n' });
  });
});
