import { execFileSync } from 'node:child_process';
import { copyFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { Reactor, WorkerStartError } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import * as actions from '../fixtures/portable.js';
import { gatedRun, leftovers, startCluster } from '../support/cluster.js';
import {
  fixture,
  linesOf,
  range,
  rejection,
  requireProgram,
  root,
  tempFile,
  tempFolder,
} from '../support/helpers.js';

/** CI names a Node of another major version here. */
const node = process.env.OTHER_NODE ?? process.execPath;

/** The build of commit 7c888fc, with the same actions. */
async function loadRelease() {
  const folder = tempFolder();
  execFileSync('tar', ['-xzf', fixture('release-7c888fc.tgz'), '-C', folder]);
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const [module, library] = [join(folder, 'portable.js'), join(folder, 'dist/lib/bullmq/index.js')];
  copyFileSync(fixture('portable.js'), module);
  const [core, remote, actions] = await Promise.all(
    [join(folder, 'dist/lib/index.js'), library, module].map((path) => import(path)),
  );
  return { ...core, ...remote, actions, host: { module, library } };
}

const current = { Reactor, BullMQPool, actions, host: { module: fixture('portable.js') } };

async function startPair(client, ...hosts) {
  const cluster = await startCluster({ hosts: 0 });
  await Promise.all(hosts.map(({ host }) => cluster.addHost({ ...host, node })));
  const pool = new client.BullMQPool({
    connection: cluster.redis.connection,
    queue: 'q',
    actions: client.actions,
  });
  return { cluster, reactor: new client.Reactor({ pool }), ...client.actions };
}

describe('fork-reactor/bullmq across versions', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  for (const [name, sides] of Object.entries({
    'a released client and a new host': (old) => [old, current],
    'a new client and a released host': (old) => [current, old],
    'a new client and a new host on another Node': () => [current, current],
  })) {
    it(`moves values, messages and errors between ${name}`, async () => {
      const { cluster, reactor, echo, fail } = await startPair(...sides(await loadRelease()));
      const cycle = { list: range(100) };
      cycle.self = cycle;
      const tasks = [
        ...range(500),
        -0,
        2n ** 70n,
        new Date(5),
        new Map([[1, new Set([2])]]),
        cycle,
        new Float32Array([1.5]),
        Buffer.alloc(1e5, 1),
        range(5000),
      ];
      const [table, messages] = [new Map([['a', new Date(1)]]), []];
      const onMessage = (message) => messages.push(message);
      expect(await reactor.run({ action: echo, tasks, shared: { table }, onMessage })).to.eql(tasks);
      expect(messages).to.eql(tasks.map(() => table));
      expect(
        String((await reactor.run({ action: echo, tasks: [{ error: new TypeError('plain') }] }))[0].error),
      ).to.equal('TypeError: plain');

      const { cause } = await rejection(reactor.run({ action: fail, tasks: [0] }));
      expect(cause)
        .to.be.instanceOf(RangeError)
        .and.deep.include({ message: 'declined', code: 'E_PAY', when: new Date(5) });
      expect(cause.stack).to.include('portable.js');
      expect(cause.cause.errors.map(String)).to.eql(['TypeError: first', 'second']);
      expect(await leftovers(cluster.client())).to.eql([]);
    });
  }

  it('runs each task once when a released host joins a run of new ones', async () => {
    const old = await loadRelease();
    const { cluster, reactor, echo } = await startPair(current, current);
    const [shared, tasks] = [{ log: tempFile(), ms: 5 }, range(2000).map((n) => new Date(n))];
    let joining;
    const onProgress = ({ succeeded }) => void (succeeded > 0 && (joining ??= cluster.addHost(old.host)));
    expect(await reactor.run({ action: echo, tasks, shared, onProgress })).to.eql(tasks);
    const starts = linesOf(shared.log).map((line) => line.split(' '));
    expect([starts.length, new Set(starts.map(([, host]) => host)).size]).to.eql([2000, 2]);
  });

  it('names both versions when a run needs more than a released host has', async () => {
    const { reactor, echo } = await startPair(current, await loadRelease());
    const url = new URL('https://a.example/');
    for (const [job, what] of [
      [{ tasks: [1, url] }, 'task 1 holds a URL'],
      [{ shared: { url } }, '"shared" holds'],
      [{ onOutput() {} }, '"onOutput"'],
    ]) {
      const error = await rejection(reactor.runSettled({ action: echo, tasks: [1], ...job }));
      expect(error).to.be.instanceOf(WorkerStartError);
      expect(error.message)
        .to.match(/client speaks version 2 .* host speaks version 1/)
        .and.include(what);
    }
  });

  it('names both versions when a result is more than a released client can read', async () => {
    const { reactor, parseUrl } = await startPair(await loadRelease(), current);
    const error = await rejection(reactor.runSettled({ action: parseUrl, tasks: ['https://a.example/'] }));
    expect(error.message).to.match(/client speaks version 1 .* host speaks version 2: the result of task 0/);
  });

  it('names both versions when a run is of a later one', async () => {
    const cluster = await startCluster({ hosts: 1 });
    const run = await gatedRun(cluster.reactor());
    const client = cluster.client();
    await client.hset((await client.keys('fork-reactor:q:run:*'))[0], 'version', 3);
    run.open();
    expect((await rejection(run.running)).message).to.match(
      /client speaks version 3 .* host speaks version 2/,
    );
  });
});
