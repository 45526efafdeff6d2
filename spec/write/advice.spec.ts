import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { project, rejection, tempFile, watchWarnings } from '../support/helpers.js';
import { stepRun, stepWrite } from '../support/stepped-run.js';

describe('the advice of a resumed job', () => {
  it('says that a timeout was recorded earlier, once the limit is higher', async () => {
    const warnings = watchWarnings();
    const job = { tasks: ['a', 'b'], to: lines(tempFile()), rejects: tempFile(), checkpoint: tempFile() };
    const write = (resultTimeoutMs) => stepWrite(job, { stopOnError: false, resultTimeoutMs });
    const first = await write(50).pulled();
    first.session.fail(1, { kind: 'timeout', timeoutMs: 50 });
    await first.drain();
    await write(50).drain();
    expect(await warnings()).to.eql([]);
    await write(5000).drain();
    expect((await warnings()).join()).to.match(
      /task 1 .* recorded by an earlier run.* delete the checkpoint.* replaced/,
    );
  });

  /** A file's time is coarse. */
  function writeLater(path, text, than) {
    do writeFileSync(path, text);
    while (statSync(path).ctimeMs <= statSync(than).ctimeMs);
  }

  for (const [what, change, name] of [
    ['edited', (at) => writeLater(at('b'), 'x\n', at('c')), 'b'],
    ['added', (at) => writeFileSync(at('ab'), 'x\n'), 'ab'],
    ['removed', (at) => rmSync(at('b')), 'b'],
  ]) {
    it(`names a file that was ${what}, "incremental", and what starting over does`, async () => {
      const folder = join(project({ 'in/a': '1\n', 'in/b': '2\n', 'in/c': '3\n' }), 'in');
      const at = (file) => join(folder, file);
      const write = { tasks: lines(folder), to: lines(tempFile()), checkpoint: tempFile() };
      const run = { tasks: lines(folder), checkpoint: tempFile() };
      await stepWrite(write).drain();
      await stepRun(run).drain();
      change(at);
      const { message } = await rejection(stepWrite(write).drain());
      expect(message)
        .to.include(at(name))
        .and.include('"incremental: true"')
        .and.include('output is replaced');
      expect((await rejection(stepRun(run).drain())).message)
        .to.include(`now comes from ${at(what === 'removed' ? 'c' : name)}.`)
        .and.include('"incremental: true"');
    });
  }
});
