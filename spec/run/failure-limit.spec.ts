import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { FailureLimitError, Reactor, TaskError } from 'fork-reactor';
import * as built from 'fork-reactor/files';
import { csv, lines } from '../../lib/files/index.js';
import { watchDisk } from '../support/disk.js';
import { textOf } from '../support/files.js';
import { collect, linesOf, range, rejection, tempFolder, watchWarnings } from '../support/helpers.js';
import { isPending, stepRun, stepWrite } from '../support/stepped-run.js';

const carryOn = { stopOnError: false };
function failIfOdd(n) {
  if (n % 2 === 1) throw new RangeError(`${n} is odd`);
  return n;
}
const lazy = (count) => range(count).values();
const indexesIn = (text) =>
  String(text)
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line).index);

describe('maxFailures', () => {
  it('lets that many tasks fail, and ends the run at the next', async () => {
    const { session, ended } = await stepRun({ tasks: range(9), maxFailures: 2 }, carryOn).pulled();
    for (const index of [4, 1]) session.fail(index);
    expect(await isPending(ended)).to.equal(true);
    session.fail(7);
    const error = await rejection(ended);
    expect(error).to.nested.include({
      name: 'FailureLimitError',
      code: 'ERR_FAILURE_LIMIT',
      'cause.index': 4,
    });
    expect(error.message).to.match(
      /^3 tasks have failed, and "maxFailures" allows 2\..*\n {2}3 × Error: no /,
    );
  });

  it('counts only the last attempt of a task', async () => {
    const stepped = await stepRun({ tasks: [5], maxFailures: 0 }, { ...carryOn, retries: 1 }).pulled();
    stepped.session.fail(0);
    stepped.clock.advance(100);
    expect(await stepped.drain()).to.eql([5]);
  });

  for (const [name, job] of Object.entries({
    'an array': () => ({ tasks: range(1000) }),
    'a source that "only" bounds': () => ({ tasks: lazy(5000), only: '0:999' }),
  })) {
    it(`checks a share of ${name} as soon as that is passed`, async () => {
      const { session, ended } = await stepRun({ ...job(), maxFailures: '0.1%' }, carryOn).pulled(2);
      session.fail(0);
      expect(await isPending(ended)).to.equal(true);
      session.fail(1);
      expect((await rejection(ended)).message).to.include('allows 1, which is 0.1% of 1000.');
    });
  }

  it('checks a share of a lazy source by all its tasks, and not by the first or by "total"', async () => {
    const action = (n) => (n < 57 ? failIfOdd(1) : n);
    const run = (count) => stepRun({ action, tasks: lazy(count), total: 60, maxFailures: '0.57%' }, carryOn);
    expect(await run(10_000).drain()).to.have.length(10_000);
    expect((await rejection(run(9_999).drain())).message).to.include('allows 56');
  });

  it('ends run, runSettled, stream and results', async () => {
    const job = { action: failIfOdd, tasks: range(9), maxFailures: 1 };
    const reactor = new Reactor({ ...carryOn, parallelism: 1 });
    const settled = await rejection(new Reactor({ parallelism: 1 }).runSettled(job));
    expect(settled.partialResults[0]).to.include({ value: 0 });
    for (const run of [
      () => reactor.run(job),
      () => collect(reactor.stream(job)),
      () => collect(reactor.results(job)),
    ]) {
      const error = await rejection(run());
      expect([error instanceof FailureLimitError, error.cause instanceof TaskError]).to.eql([true, true]);
    }
  });

  it('is refused with stopOnError, and if it is no count or share', async () => {
    const run = (maxFailures, options) =>
      rejection(new Reactor(options).run({ action: failIfOdd, tasks: [], maxFailures }));
    expect(String(await run(0))).to.match(/^TypeError: .*"stopOnError: false"/);
    for (const value of [-1, 0.01, NaN]) expect(await run(value, carryOn)).to.be.instanceOf(RangeError);
    for (const value of ['5', '101%', '-1%', '%', true])
      expect(await run(value, carryOn)).to.be.instanceOf(TypeError);
  });
});

describe('a write that has failures', () => {
  let folder, out, warnings;
  beforeEach(() => {
    watchDisk();
    [folder, warnings] = [tempFolder(), watchWarnings()];
    writeFileSync((out = join(folder, 'out')), 'yesterday\n');
  });
  const write = (job, options = carryOn) =>
    stepWrite({ action: failIfOdd, tasks: range(10), to: lines(out), ...job }, options);
  const messages = async () => (await warnings()).splice(0).map(({ message }) => message);

  for (const name of ['rejects', 'rejects.gz']) {
    const read = (path) => indexesIn(name.endsWith('.gz') ? gunzipSync(readFileSync(path)) : textOf(path));

    it(`keeps the old output past the limit, and all the ${name} so far`, async () => {
      const rejects = join(folder, name);
      const { session, ended } = await write({ rejects, maxFailures: 2 }).pulled();
      session.finish(0, 1, 7, 5);
      expect((await rejection(ended)).message).to.include(`The rejects so far are in ${rejects}.partial.`);
      expect([textOf(out), read(`${rejects}.partial`)]).to.eql(['yesterday\n', [1, 5, 7]]);
      expect(readdirSync(folder)).to.eql(['out', `${name}.partial`]);
    });

    it(`counts restored ${name}, and goes on once the limit is raised`, async () => {
      const job = { rejects: join(folder, name), checkpoint: join(folder, 'checkpoint'), maxFailures: 2 };
      await rejection(write(job).drain());
      for (let retry = 0; retry < 3; retry++) {
        const error = await rejection(write(job).drain());
        expect(error).to.not.have.property('cause');
        expect(error.message).to.include('3 × RangeError: 1 is odd').and.include('Raise "maxFailures"');
        expect([textOf(out), read(`${job.rejects}.partial`)]).to.eql(['yesterday\n', [1, 3, 5]]);
      }
      expect(await write({ ...job, maxFailures: 5 }).drain()).to.include({ restored: 3, failed: 5 });
      expect([linesOf(out).join(), read(job.rejects)]).to.eql(['0,2,4,6,8', [1, 3, 5, 7, 9]]);
      expect((await rejection(write(job).drain())).message).to.include(`are in ${job.rejects}.\n`);
      expect(await messages()).to.eql([]);
    });
  }

  it('is not published if its last task passes a share', async () => {
    await rejection(write({ tasks: lazy(10), maxFailures: '49%' }).drain());
    expect([textOf(out), existsSync(`${out}.partial`)]).to.eql(['yesterday\n', false]);
  });

  it('gives its rejects to a stream, also past the limit', async () => {
    for (const [maxFailures, indexes] of [
      [5, [1, 3, 5, 7, 9]],
      [1, [1, 3]],
    ]) {
      const rejects = new PassThrough();
      await Promise.allSettled([write({ rejects, maxFailures }).drain()]);
      expect(indexesIn(await collect(rejects))).to.eql(indexes);
    }
  });

  it('warns if every task has failed, unless there is a limit or no task', async () => {
    for (const job of [{ tasks: [1, 3], maxFailures: '100%' }, { tasks: [] }, { tasks: [1, 2] }])
      await write(job).drain();
    expect(await messages()).to.eql([]);
    await write({ tasks: [1, 3] }).drain();
    expect((await messages()).join()).to.match(/^Every task has failed.*"maxFailures".*\n {2}2 × RangeError/);
  });

  it('warns of rejects under stopOnError', async () => {
    await write({ tasks: [0], rejects: join(folder, 'rejects') }, {}).drain();
    expect((await messages()).join()).to.include('"rejects" will never get a line');
  });

  it('warns of a column that no record had, in any run of the job', async () => {
    const records = [{ id: 0, rare: 1, empty: null }, { id: 1 }, { id: 2 }];
    const job = { action: (n) => records[n], checkpoint: join(folder, 'checkpoint') };
    const to = csv(out, { columns: ['id', 'rare', 'empty', 'totl', 'constructor'] });
    for (const count of [1, 3]) {
      await write({ ...job, to, tasks: range(count) }).drain();
      expect((await messages()).join()).to.match(/^No record has the field "totl" or "constructor", /);
    }
  });

  it('does not warn of a column that only one worker has seen', async () => {
    const reactor = new Reactor({ parallelism: 2, maxTasksPerWorker: 2 });
    const action = (id) => (id === 5 ? { id, rare: 1 } : { id });
    const to = (...more) => built.csv(out, { columns: ['id', 'rare', ...more] });
    await reactor.write({ action, tasks: range(6), to: to() });
    expect(await messages()).to.eql([]);
    await reactor.write({ action, tasks: range(6), to: to('nmae') });
    expect((await messages()).join()).to.match(/^No record has the field "nmae", /);
  });
});
