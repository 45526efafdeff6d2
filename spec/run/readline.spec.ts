import { once } from 'node:events';
import { createReadStream, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { createInterface as createPromisedInterface } from 'node:readline/promises';
import { PassThrough, Readable } from 'node:stream';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { echo } from '../fixtures/actions.js';
import { collect, range, rejection, tempFile, valuesOf } from '../support/helpers.js';

const reactor = () => new Reactor({ parallelism: 2 });

function fileOf(text) {
  const file = tempFile();
  writeFileSync(file, text);
  return createReadStream(file);
}

describe('a readline interface as tasks', () => {
  for (const [name, create] of Object.entries({ createInterface, createPromisedInterface })) {
    it(`gives every line from ${name}: empty, long, wide and unfinished ones`, async () => {
      const lines = ['', 'a', '', 'é😀'.repeat(400_000), ...range(50_000).map(String), '', 'last'];
      const tasks = create({ input: fileOf(lines.join('\r\n')), crlfDelay: Infinity });
      expect(await reactor().run({ action: echo, tasks })).to.eql(lines);
    });
  }

  it('gives the lines that are waiting when it closes while it is paused', async () => {
    const lines = range(100_000).map(String);
    const tasks = createInterface({ input: Readable.from([`${lines.join('\n')}\n`]) });
    const outcomes = reactor().stream({ action: echo, tasks });
    await once(tasks, 'pause');
    tasks.close();
    expect(valuesOf(await collect(outcomes))).to.eql(lines);
  });

  it('pauses an endless input, goes on with the reader, and leaves no listener on break', async () => {
    let sent = 0;
    const input = new Readable({
      read: () => setImmediate(() => input.push(`${String(sent++).padEnd(9999)}\n`)),
    });
    const tasks = createInterface({ input });
    const listeners = () => ['line', 'close', 'error'].map((event) => tasks.listenerCount(event));
    const before = listeners();
    const outcomes = reactor().stream({ action: echo, tasks });
    await once(tasks, 'pause');
    expect(sent).to.be.below(100);
    for await (const { index, value } of outcomes) {
      expect(Number(value)).to.equal(index);
      if (index === 500) break;
    }
    expect(listeners()).to.eql(before);
    input.destroy();
  });

  it('gives the lines before an error of its input, and then throws that', async () => {
    const [input, failure, read] = [new PassThrough(), new Error('the disk is gone'), []];
    const tasks = createInterface({ input });
    const outcomes = reactor().stream({ action: echo, tasks });
    await Promise.all([once(tasks, 'line'), input.write('a\nb\n')]);
    input.destroy(failure);
    expect(await rejection(collect(outcomes, read))).to.equal(failure);
    expect(valuesOf(read)).to.eql(['a', 'b']);
  });

  it('fails a run whose file is missing', async () => {
    const tasks = createInterface({ input: createReadStream(tempFile()) });
    expect((await rejection(reactor().run({ action: echo, tasks }))).code).to.equal('ENOENT');
  });

  for (const when of ['before', 'after']) {
    it(`leaves out a header that the program takes ${when} it makes the stream`, async () => {
      const tasks = createInterface({ input: fileOf('header\na\nb\n') });
      const takeHeader = () => tasks[Symbol.asyncIterator]().next();
      const early = when === 'before' && (await takeHeader());
      const outcomes = reactor().stream({ action: echo, tasks });
      expect((early || (await takeHeader())).value).to.equal('header');
      expect(valuesOf(await collect(outcomes))).to.eql(['a', 'b']);
    });
  }

  it('gives each line to one of two runs that share it', async () => {
    const tasks = createInterface({ input: fileOf(range(30_000).join('\n')) });
    const halves = await Promise.all([0, 1].map(() => reactor().run({ action: echo, tasks })));
    expect(halves.flat().sort((a, b) => a - b)).to.eql(range(30_000).map(String));
  });

  it('is read through an iterator that the program has put on it', async () => {
    const tasks = createInterface({ input: fileOf('a\nb\n') });
    const lines = tasks[Symbol.asyncIterator].bind(tasks);
    tasks[Symbol.asyncIterator] = async function* () {
      for await (const line of { [Symbol.asyncIterator]: lines }) yield `${line}!`;
    };
    expect(await reactor().run({ action: echo, tasks })).to.eql(['a!', 'b!']);
  });
});
