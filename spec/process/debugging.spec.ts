import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'chai';
import { Reactor, TaskTimeoutError } from 'fork-reactor';
import { perform } from '../fixtures/actions.js';
import { node, rejection, script, stdoutOf, tempFile, tempFolder, until } from '../support/helpers.js';

describe('debuggers and profilers', () => {
  it('suspend the timeout while one is attached, and no longer', async () => {
    const gate = tempFile();
    const parent =
      script(`const reactor = new Reactor({ parallelism: 1, resultTimeoutMs: 300, execArgv: ['--inspect-brk=127.0.0.1:0'] });
      const tasks = [['say', ['gate', ${JSON.stringify(gate)}]], ['say', 'spin']];
      for await (const { status } of reactor.stream({ action: actions.perform, tasks, onMessage: () => console.log('began') })) console.log(status);`);
    const [url] = await until(() => /ws:\S+/.exec(parent.output.stderr));
    const flags = 'WebSocket' in globalThis ? [] : ['--experimental-websocket'];
    const attached = node([
      ...flags,
      '-e',
      `const socket = new WebSocket('${url}');
      socket.onopen = () => socket.send('{"id":1,"method":"Runtime.runIfWaitingForDebugger"}');`,
    ]);
    await parent.printed(/began/);
    // The wait is the thing under test, so it has to outlast the timeout.
    await pause(700);
    writeFileSync(gate, '');
    await parent.printed(/fulfilled/);
    attached.child.kill();
    expect((await parent.done).stderr).to.include('TaskTimeoutError: Task 1');
  });

  it('get the profiles and the coverage of an idle pool that ends with the program', async () => {
    const [profiles, coverage] = [tempFolder(), tempFolder()];
    const options = {
      size: 1,
      execArgv: ['--cpu-prof', `--cpu-prof-dir=${profiles}`],
      env: { NODE_V8_COVERAGE: coverage },
    };
    await stdoutOf(
      script(`await new Pool(${JSON.stringify(options)}).run(actions.perform, [['block', 50]]);`),
    );
    for (const folder of [profiles, coverage]) {
      expect(
        readdirSync(folder)
          .map((name) => readFileSync(join(folder, name), 'utf8'))
          .join(),
      ).to.include('fixtures/actions.js');
    }
  });

  it('change nothing about a timeout whose stack cannot be had', async () => {
    const error = await rejection(
      new Reactor({ resultTimeoutMs: 300 }).run({ action: perform, tasks: [[['kill', 'SIGSTOP']]] }),
    );
    expect(error).to.be.instanceOf(TaskTimeoutError).and.not.have.property('cause');
  });

  it("leave the library's own flags out of what a task sees", async () => {
    const action = () => [process.execArgv, process.env.NODE_OPTIONS];
    const program = script(
      `console.log(JSON.stringify(await new Reactor().run({ action: ${action}, tasks: [0] })));`,
      { env: { NODE_OPTIONS: undefined } },
    );
    expect(await stdoutOf(program)).to.equal('[[[],null]]\n');
  });
});
