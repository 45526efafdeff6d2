import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { Reactor, WorkerCrashError } from 'fork-reactor';
import { range, script, stdoutOf, tempFile, valuesOf, watchWarnings } from '../support/helpers.js';

const SIZE = 3e6;
const GZIP = `(file) => {
  const [fs, zlib, crypto] = ['fs', 'zlib', 'crypto'].map(process.getBuiltinModule);
  setInterval(() => {}, 1);
  zlib.createGzip().end(crypto.randomBytes(${SIZE})).pipe(fs.createWriteStream(file));
}`;

describe('work that a task leaves unfinished', () => {
  for (const [how, code] of Object.entries({
    'with its run': 'await new Reactor({ gracePeriodMs: 30000 }).run({ action, tasks: [file] })',
    'to be recycled': `await new Reactor({ gracePeriodMs: 30000, maxTasksPerWorker: 1, parallelism: 1 }).run({ action, tasks: [file, '/dev/null'] })`,
    'with the program': 'await new Pool({ gracePeriodMs: 30000 }).run(action, file)',
  })) {
    it(`is finished before its worker leaves ${how}`, async () => {
      const file = tempFile();
      expect(await script(`const action = ${GZIP}, file = '${file}'; ${code}`).done).to.include({
        code: 0,
        stderr: '',
      });
      expect(gunzipSync(readFileSync(file))).to.have.length(SIZE);
    });
  }

  it('is finished when it is a program that the task started', async () => {
    const file = tempFile();
    const action = (path) =>
      void process.getBuiltinModule('child_process').exec(`sleep 0.2; echo whole > ${path}`);
    await new Reactor({ gracePeriodMs: 30_000 }).run({ action, tasks: [file] });
    expect(readFileSync(file, 'utf8')).to.equal('whole\n');
  });

  it('is warned of, once, when the grace period cuts it off', async () => {
    const warnings = watchWarnings();
    const action = () => {
      const again = () => process.getBuiltinModule('fs').writeFile('/dev/null', 'x', again);
      again();
    };
    await new Reactor({ parallelism: 2, gracePeriodMs: 500 }).run({ action, tasks: [0, 1] });
    expect((await warnings()).map(({ message }) => /gracePeriodMs.*cut off/.test(message))).to.eql([true]);
  });

  it('delays nothing when it only waits: timers, a server, an idle socket, a watcher, a thread', async () => {
    const warnings = watchWarnings();
    const action = async () => {
      const [net, fs, { once }, { Worker }, timers] = [
        'net',
        'fs',
        'events',
        'worker_threads',
        'timers/promises',
      ].map(process.getBuiltinModule);
      const server = net.createServer().listen(0, '127.0.0.1');
      await once(server, 'listening');
      await once(net.connect(server.address().port, '127.0.0.1'), 'connect');
      await once(new Worker('setInterval(() => {}, 1000)', { eval: true }), 'online');
      fs.watch('.');
      setInterval(() => setTimeout(() => {}, 1e6), 2);
      void timers.setTimeout(1e6);
    };
    // The spec would time out first.
    await new Reactor({ gracePeriodMs: 1e6 }).run({ action, tasks: [0] });
    expect(await warnings()).to.eql([]);
  });

  for (const size of [1, 300_000, 5e6]) {
    it(`fails its task when it is a rejection, beside a result of ${size} bytes`, async () => {
      const action = (length) => (
        length && Promise.reject(new Error('stray')),
        Buffer.alloc(length || 400_000)
      );
      const outcomes = await new Reactor({ parallelism: 1 }).runSettled({ action, tasks: [0, size, 0] });
      expect(valuesOf(outcomes).map(({ length }) => length)).to.eql([
        400_000,
        'WorkerCrashError'.length,
        400_000,
      ]);
      expect(outcomes[1].reason.cause.message).to.equal('stray');
    });
  }

  it('is not put down to a later task without saying so, when it fails late', async () => {
    const warnings = watchWarnings();
    const action = async (n) => {
      const failLate = () => process.getBuiltinModule('fs/promises').readFile('/no/such/file');
      if (n === 3)
        globalThis.late = new Promise((resolve) => (globalThis.release = resolve))
          .then(failLate)
          .finally(() => setImmediate(globalThis.done));
      if (n === 4) await new Promise((resolve) => ((globalThis.done = resolve), globalThis.release()));
      return process.pid;
    };
    const outcomes = await new Reactor({ parallelism: 1 }).runSettled({ action, tasks: range(6) });
    expect(outcomes[5].value).to.be.a('number').and.not.equal(outcomes[3].value);
    if (parseInt(process.versions.node) < 24) {
      expect(outcomes[4].reason).to.be.instanceOf(WorkerCrashError);
      return expect(outcomes[4].reason.message).to.include(
        'An earlier task on that worker may have caused it',
      );
    }
    expect(outcomes[4].value).to.equal(outcomes[3].value);
    const [warning, ...others] = await warnings();
    expect([warning.message.slice(0, 16), warning.cause.code, others]).to.eql([
      'Task 3 had ended',
      'ENOENT',
      [],
    ]);
  });

  it('gets its teardown when an idle pool ends with the program', async () => {
    const action = `data:text/javascript,export default () => 0; export const teardown = () => console.log("torn down")`;
    expect(await stdoutOf(script(`await new Pool().run('${action}', 0)`))).to.equal('torn down\n');
  });
});

describe('what a task prints', () => {
  for (const [how, print, text] of [
    ['console.log', 'console.log(n)', (n) => `${n}\n`],
    ['a line without an end', 'process.stdout.write(`${n} `)', (n) => `${n} `],
    ['a write to the descriptor', `process.getBuiltinModule('fs').writeSync(1, n + '\\n')`, (n) => `${n}\n`],
  ]) {
    it(`is out before its outcome, through ${how}`, async () => {
      const program = script(`const pool = new Pool({ size: 1 });
        for (let n = 0; n < 300; n++) {
          await pool.run((n) => void ${print}, n);
          process.stdout.write('after ');
        }
        process.exit(0);`);
      expect(await stdoutOf(program)).to.equal(
        range(300)
          .map((n) => `${text(n)}after `)
          .join(''),
      );
    });
  }

  it('is out before its outcome when it is megabytes', async () => {
    const program = script(
      `await new Pool().run(() => console.log('x'.repeat(3e6)), 0); console.log('after');`,
    );
    expect((await stdoutOf(program)).indexOf('after')).to.equal(3e6 + 1);
  });
});
