import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { copyFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { Reactor, WorkerStartError } from 'fork-reactor';
import { BullMQPool } from 'fork-reactor/bullmq';
import * as files from 'fork-reactor/files';
import * as actions from '../fixtures/portable.js';
import { gatedRun, leftovers, startCluster } from '../support/cluster.js';
import { contentsOf, folderWith } from '../support/files.js';
import {
  fixture,
  linesOf,
  range,
  rejection,
  requireProgram,
  root,
  tempFile,
  tempFolder,
  until,
} from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { sideBySide } from '../support/side-by-side.js';

const { jsonLines } = files;
const together = sideBySide();
/** CI names a Node of another major version here. */
const node = process.env.OTHER_NODE ?? process.execPath;

/** The commits that released each older version of the wire. */
const RELEASES = { 1: '7c888fc', 2: '1ef86f1', 3: '083e954', 4: '3d900c1' };

const releases = new Map();

/** A released build, with the same actions. Specs that run side by side share it. */
function loadRelease(version) {
  if (!releases.has(version)) releases.set(version, unpackRelease(version));
  return releases.get(version);
}

async function unpackRelease(version) {
  afterSpec(() => releases.delete(version));
  const folder = tempFolder();
  // The later ones are as `npm pack` made them.
  const depth = version > 1 ? ['--strip-components=1'] : [];
  execFileSync('tar', ['-xzf', fixture(`release-${RELEASES[version]}.tgz`), '-C', folder, ...depth]);
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  const [module, library] = [join(folder, 'portable.js'), join(folder, 'dist/lib/bullmq/index.js')];
  copyFileSync(fixture('portable.js'), module);
  const [core, remote, actions] = await Promise.all(
    [join(folder, 'dist/lib/index.js'), library, module].map((path) => import(path)),
  );
  const files = version > 2 ? await import(join(folder, 'dist/lib/files/index.js')) : undefined;
  return { ...core, ...remote, version, files, actions, host: { module, library } };
}

const current = { Reactor, BullMQPool, files, actions, host: { module: fixture('portable.js') } };

async function startPair(client, ...hosts) {
  const cluster = await startCluster({ hosts: 0 });
  await Promise.all(hosts.map(({ host }) => cluster.addHost({ ...host, node })));
  const pool = new client.BullMQPool({
    connection: cluster.redis.connection,
    queue: 'q',
    actions: client.actions,
  });
  return { cluster, pool, reactor: new client.Reactor({ pool }), ...client.actions };
}

/**
 * Writes 120 small files: some empty, packed or without a last line end, and as CSV under three headers. Gives the
 * folder, and each record with its place.
 */
function smallFiles(extension, fates) {
  const [folder, records] = [tempFolder(), []];
  for (const number of range(120)) {
    const file = join(folder, `${1000 + number}.${extension}${number % 7 === 3 ? '.gz' : ''}`);
    const columns = [
      ['n', 'fate'],
      ['fate', 'n'],
      ['more', 'n', 'fate'],
    ][(number >> 1) % 3];
    const lines = extension === 'csv' && number % 10 > 0 ? [String(columns)] : [];
    for (const place of range(number % 5)) {
      if (place === 2) lines.push('');
      const record = { n: records.length, fate: fates[records.length] ?? 'live', more: 'é' };
      const text = extension === 'csv' ? String(columns.map((name) => record[name])) : JSON.stringify(record);
      records.push({ ...record, file, text, line: lines.push(text) });
    }
    const text = lines.join('\n') + (lines.length > 0 && number % 4 > 0 ? '\n' : '');
    writeFileSync(file, file.endsWith('.gz') ? gzipSync(text) : text);
  }
  return { folder, records };
}

describe('fork-reactor/bullmq across versions', () => {
  before(function () {
    requireProgram(this, 'redis-server');
  });

  for (const [name, sides] of Object.entries({
    'a client of version 1 and a new host': async () => [await loadRelease(1), current],
    'a new client and a host of version 1': async () => [current, await loadRelease(1)],
    'a client of version 2 and a new host': async () => [await loadRelease(2), current],
    'a new client and a host of version 2': async () => [current, await loadRelease(2)],
    'a client of version 3 and a new host': async () => [await loadRelease(3), current],
    'a new client and a host of version 3': async () => [current, await loadRelease(3)],
    'a client of version 4 and a new host': async () => [await loadRelease(4), current],
    'a new client and a host of version 4': async () => [current, await loadRelease(4)],
    'a new client and a new host on another Node': () => [current, current],
  })) {
    together.it(`moves values, messages and errors between ${name}`, async () => {
      const { cluster, reactor, echo, fail } = await startPair(...(await sides()));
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
      const large = randomBytes(1_200_000);
      const [echoed] = await reactor.run({ action: echo, tasks: [large], shared: { large } });
      expect(large.equals(echoed)).to.equal(true);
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

  together.it('runs each task once when hosts of both older versions join a run of new ones', async () => {
    const older = await Promise.all([1, 2].map(loadRelease));
    const { cluster, reactor, echo } = await startPair(current, current);
    const shared = { log: tempFile(), ms: 5 };
    const starts = () => linesOf(shared.log).map((line) => line.split(' '));
    const hostCount = () => new Set(starts().map(([, host]) => host)).size;
    const dates = [];
    function* tasks() {
      while (dates.length % 50 > 0 || hostCount() < 3) yield dates[dates.push(new Date(dates.length)) - 1];
    }
    let joining;
    const join = () => Promise.all(older.map(({ host }) => cluster.addHost(host)));
    const onProgress = ({ succeeded }) => void (succeeded > 0 && (joining ??= join()));
    expect(await reactor.run({ action: echo, tasks: tasks(), shared, onProgress })).to.eql(dates);
    expect(starts().length).to.equal(dates.length);
  });

  together.it(
    'gives the tasks of a host of version 2 that is lost to a new one, with `lostHostRetries`',
    async () => {
      const cluster = await startCluster({ hosts: 0 });
      const old = await cluster.addHost((await loadRelease(2)).host);
      const reactor = new Reactor({ pool: cluster.pool({ actions, lostHostRetries: 1 }) });
      const shared = { log: tempFile(), ms: 20 };
      const running = reactor.run({ action: actions.echo, tasks: range(50), shared });
      await until(() => linesOf(shared.log).length > 5);
      await old.stop();
      const client = cluster.client();
      await client.del('none', ...(await client.keys('bull:q:*:lock')));
      await cluster.addHost(current.host);
      expect(await running).to.eql(range(50));
    },
  );

  for (const [name, sides] of Object.entries({
    'a client of version 3 and a new host': async () => [await loadRelease(3), current],
    'a new client and a host of version 3': async () => [current, await loadRelease(3)],
    'a new client and hosts of both versions': async () => [current, current, await loadRelease(3)],
    'a client of version 4 and a new host': async () => [await loadRelease(4), current],
    'a new client and a host of version 4': async () => [current, await loadRelease(4)],
  })) {
    together.it(`writes records, blames one and resumes, between ${name}`, async () => {
      const [client, ...hosts] = await sides();
      const { cluster, echo } = await startPair(client, ...hosts);
      const pool = new client.BullMQPool({
        connection: cluster.redis.connection,
        queue: 'q',
        actions: client.actions,
      });
      const [input, to, rejects] = ['in.jsonl', 'out.csv', 'rejects'].map(tempFile);
      const recordOf = (n) => (n === 2500 ? { c: n } : n % 3 ? { b: 'é', a: n } : { a: n, b: 'é' });
      writeFileSync(
        input,
        range(3000)
          .map((n) => `${JSON.stringify(recordOf(n))}\n\n`)
          .join(''),
      );
      const job = {
        action: echo,
        tasks: client.files.jsonLines(input),
        to: client.files.csv(to),
        rejects,
        checkpoint: tempFile(),
      };
      const reactor = new client.Reactor({ pool, stopOnError: false });
      expect(await reactor.write(job)).to.eql({ succeeded: 2999, failed: 1, restored: 0, written: 2999 });
      expect(linesOf(to)).to.eql(['a,b', ...range(3000).flatMap((n) => (n === 2500 ? [] : `${n},é`))]);
      expect(JSON.parse(linesOf(rejects)[0])).to.include({ index: 2500, line: 5001 });
      expect(await reactor.write(job)).to.include({ restored: 2999 });
    });
  }

  for (const [name, sides] of Object.entries({
    'a client of version 3 and a new host': async () => [await loadRelease(3), current],
    'a new client and a host of version 3': async () => [current, await loadRelease(3)],
    'a client of version 4 and a new host': async () => [await loadRelease(4), current],
    'a new client and a host of version 4': async () => [current, await loadRelease(4)],
    'a new client and hosts of version 4 and later': async () => [current, current, await loadRelease(4)],
    'a new client and a new host': () => [current, current],
  })) {
    together.it(`knows the place of each record in a folder of small files, between ${name}`, async () => {
      const [client, ...hosts] = await sides();
      // Version 3 had no folders, no `reduce` and no `context.location`.
      const [isOldClient, isOldHost] = [client, hosts[0]].map(({ version }) => version === 3);
      const { pool, locate, sum } = await startPair(client, ...hosts);
      const reactor = new client.Reactor({ pool, stopOnError: false });
      for (const [extension, format] of Object.entries({ jsonl: 'jsonLines', csv: 'csv' })) {
        const { folder, records } = smallFiles(extension, { 9: 'throw', 130: 'throw', 204: 'die' });
        const [to, rejects] = ['out.txt', 'rejects'].map(tempFile);
        const paths = readdirSync(folder).map((file) => join(folder, file));
        const job = { action: locate, tasks: client.files[format](isOldClient ? paths.sort() : folder) };
        const results = records
          .filter(({ fate }) => fate === 'live')
          .map(({ n, file, line }) => `${n} ${n} ${isOldHost ? 'nowhere' : `${file}:${line}`};`);
        const failures = records
          .filter(({ fate }) => fate !== 'live')
          .map(({ n, file, line, text }) => ({ index: n, file, line, text }));

        const write = { ...job, to: client.files.lines(to), rejects, checkpoint: tempFile() };
        expect(await reactor.write(write)).to.eql({ succeeded: 237, failed: 3, restored: 0, written: 237 });
        expect(linesOf(to)).to.eql(results);
        const rejected = linesOf(rejects).map((line) => JSON.parse(line));
        expect(rejected.map(({ index, file, line, text }) => ({ index, file, line, text }))).to.eql(failures);
        for (const { file, line, error } of rejected) expect(error.message).to.include(`(${file}:${line})`);
        expect(await reactor.write(write)).to.include({ restored: 237 });

        if (isOldClient || isOldHost) continue;
        const reduce = { ...job, initial: '', add: sum, merge: (a, b) => a + b, checkpoint: tempFile() };
        for (const time of ['first', 'again'])
          expect(await reactor.reduce(reduce), time).to.equal(results.join(''));
      }
    });
  }

  together.it(
    'keeps `reduce`, `partitioned` and CSV dialects from a host of version 3, and says why if there is no other',
    async () => {
      const { cluster, reactor, echo, sum } = await startPair(current, await loadRelease(3));
      const reduce = () =>
        reactor.reduce({ action: echo, tasks: range(2000), initial: 0, add: sum, merge: sum });
      const to = files.partitioned(tempFile(), jsonLines('part.jsonl'), { maxFileMb: 1 });
      expect((await rejection(reduce())).message).to.include('version 3 has no "reduce"');
      expect((await rejection(reactor.write({ action: echo, tasks: [1], to }))).message).to.include(
        'version 3 cannot write to "partitioned"',
      );
      const input = tempFile('in.csv');
      writeFileSync(input, `a,b\n${"'x,y',z\n".repeat(300)}`);
      const read = () => reactor.run({ action: echo, tasks: files.csv(input, { quote: "'" }) });
      expect((await rejection(read())).message).to.include('version 3 cannot read CSV with "quote"');
      await cluster.addHost(current.host);
      expect(await read()).to.eql(Array(300).fill({ a: 'x,y', b: 'z' }));
      expect(await reduce()).to.equal(1_999_000);
    },
  );

  together.it('refuses a host of version 4 by name for `pathKeys`', async () => {
    const { cluster, reactor, echo } = await startPair(current, await loadRelease(4));
    const folder = folderWith({ 'land=de/a.csv': 'id,n\n1,2\n' });
    const read = (pathKeys) => reactor.run({ action: echo, tasks: files.csv(folder, { pathKeys }) });
    expect(await read(false)).to.eql([{ id: '1', n: '2' }]);
    expect((await rejection(read(true))).message).to.include('version 4 cannot read records with "pathKeys"');
    await cluster.addHost(current.host);
    expect(await read(true)).to.eql([{ id: '1', n: '2', land: 'de' }]);
  });

  together.it('keeps the `reduce` of a generator from a host of version 4', async () => {
    const { cluster, reactor, twice, sum } = await startPair(current, await loadRelease(4));
    const reduce = () =>
      reactor.reduce({ action: twice, tasks: range(100), initial: 0, add: sum, merge: sum });
    expect((await rejection(reduce())).message).to.include(
      'version 4 cannot "reduce" what a generator yields',
    );
    await cluster.addHost(current.host);
    expect(await reduce()).to.equal(9900);
  });

  together.it('gives paths to a host of version 4, but refuses it by name for `mirrored`', async () => {
    const { cluster, reactor, echo } = await startPair(current, await loadRelease(4));
    const [folder, out] = [folderWith({ a: '', b: '' }), tempFolder()];
    const [job, names] = [
      { action: echo, tasks: files.paths(folder) },
      [join(folder, 'a'), join(folder, 'b')],
    ];
    expect(await reactor.run(job)).to.eql(names);
    const write = () => reactor.write({ ...job, to: files.mirrored(out) });
    expect((await rejection(write())).message).to.include('version 4 cannot write files for "mirrored"');
    await cluster.addHost(current.host);
    await write();
    expect(contentsOf(out)).to.eql({ a: names[0], b: names[1] });
  });

  for (const version of [1, 2]) {
    together.it(
      `keeps records of files from a host of version ${version}, and names both if there is no other`,
      async () => {
        const { cluster, reactor, echo } = await startPair(current, await loadRelease(version));
        const [input, shared] = [tempFile('in.jsonl'), { log: tempFile() }];
        writeFileSync(input, `${range(300).join('\n')}\n`);
        const write = (tasks) =>
          reactor.write({ action: echo, tasks, to: jsonLines(tempFile('out.jsonl')), shared });
        const read = () => reactor.run({ action: echo, tasks: jsonLines(input), shared });
        for (const error of await Promise.all([write([1]), read()].map(rejection))) {
          expect(error).to.be.instanceOf(WorkerStartError);
          expect(error.message).to.include(
            `client speaks version 5 of fork-reactor's wire and a host speaks version ${version}`,
          );
        }
        const host = await cluster.addHost(current.host);
        expect(await read()).to.eql(range(300));
        expect(linesOf(shared.log)).to.have.members(range(300).map((index) => `${index} ${host.pid}`));
      },
    );

    together.it(
      `ends the run of a client of version ${version} when a new host cannot serve it`,
      async () => {
        const { reactor, echo } = await startPair(await loadRelease(version), {
          host: { module: fixture('fleet.js') },
        });
        const error = await rejection(reactor.run({ action: echo, tasks: [1] }));
        expect(error).to.include({ name: 'ActionLoadError' });
        expect(error.message).to.match(/On the host .*"echo" is not among/);
      },
    );
  }

  together.it('names both versions when a run needs more than a released host has', async () => {
    const { reactor, echo } = await startPair(current, await loadRelease(1));
    const url = new URL('https://a.example/');
    for (const [job, what] of [
      [{ tasks: [1, url] }, 'task 1 holds a URL'],
      [{ shared: { url } }, '"shared" holds'],
      [{ onOutput() {} }, '"onOutput"'],
    ]) {
      const error = await rejection(reactor.runSettled({ action: echo, tasks: [1], ...job }));
      expect(error).to.be.instanceOf(WorkerStartError);
      expect(error.message)
        .to.match(/client speaks version 5 .* host speaks version 1/)
        .and.include(what);
    }
  });

  together.it('names both versions when a result is more than a released client can read', async () => {
    const { reactor, parseUrl } = await startPair(await loadRelease(1), current);
    const error = await rejection(reactor.runSettled({ action: parseUrl, tasks: ['https://a.example/'] }));
    expect(error.message).to.match(/client speaks version 1 .* host speaks version 5: the result of task 0/);
  });

  together.it('names both versions when a run is of a later one', async () => {
    const cluster = await startCluster({ hosts: 1 });
    const run = await gatedRun(cluster.reactor());
    const client = cluster.client();
    await client.hset((await client.keys('fork-reactor:q:run:*'))[0], 'version', 6);
    run.open();
    expect((await rejection(run.running)).message).to.match(
      /client speaks version 6 .* host speaks version 5/,
    );
  });
});
