// Runs every kind of incremental job over one folder, and prints what each gives. `play.js` starts it.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const { runs, kill, hasWorkers } = JSON.parse(process.argv[2]);

/** Kills this process just before the file operation with this number, counted from the start of one job. */
function dieAt(number) {
  const names = ['write', 'writev', 'writeSync', 'writeFileSync', 'fdatasync', 'ftruncate', 'ftruncateSync'];
  for (const name of [...names, 'mkdirSync', 'renameSync', 'unlinkSync', 'rmdirSync', 'linkSync']) {
    const real = fs[name];
    const dying = (...args) => (number-- === 0 && process.kill(process.pid, 'SIGKILL'), real(...args));
    fs[name] = Object.defineProperties(dying, Object.getOwnPropertyDescriptors(real));
  }
  syncBuiltinESMExports();
}
// No night cuts the power.
fs.fdatasync = (_fd, done) => setImmediate(done);
fs.fsync = fs.fdatasync;
syncBuiltinESMExports();

const { Reactor } = await import('fork-reactor');
const { csv, jsonLines, mirrored, partitioned, paths } = await import('fork-reactor/files');
const { InProcessPool } = await import('fork-reactor/testing');
const reactor = new Reactor({
  stopOnError: false,
  ...(hasWorkers ? { parallelism: 2 } : { pool: new InProcessPool() }),
});

function jobsOf({ input, output, code, options }) {
  const module = pathToFileURL(code);
  const job = (name, action, tasks) => ({
    action: { module, export: action },
    tasks,
    checkpoint: join(output, `${name}.checkpoint`),
    ...options,
  });
  const write = (name, action, tasks, to) => () =>
    reactor.write({
      ...job(name, action, tasks),
      to: to(join(output, name)),
      rejects: join(output, `${name}.rejects`),
      ...(!options.incremental && { checkpoint: undefined }),
    });
  const records = jsonLines(input);
  const concat = (a, b) => [...a, ...b];
  return {
    pages: write('pages', 'ofPath', paths(input), (to) => mirrored(to, '*.txt')),
    shards: write('shards', 'ofRecord', records, (to) => mirrored(to, csv('*.csv.gz'))),
    parts: write('parts', 'ofRecord', records, (to) =>
      partitioned(to, jsonLines('part.jsonl'), { by: 'key' }),
    ),
    rows: write('rows', 'ofRecord', records, (to) =>
      partitioned(to, csv('part.csv.gz'), { by: 'key', maxFileMb: 6e-5 }),
    ),
    one: write('one', 'ofRecord', records, (to) => csv(`${to}.csv.gz`)),
    list: write('list', 'ofPath', paths(input), (to) => jsonLines(`${to}.jsonl`)),
    total: () =>
      reactor.reduce({
        ...job('total', 'ofRecord', records),
        initial: [],
        add: (all, { id, code }) => [...all, code + id],
        merge: concat,
      }),
    ...(!options.keepRemoved && { results: () => reactor.run(job('results', 'ofPath', paths(input))) }),
  };
}

const answers = [];
for (const run of runs) {
  const answer = {};
  for (const [name, start] of Object.entries(jobsOf(run))) {
    if (kill && !kill.jobs.includes(name)) continue;
    if (name === kill?.jobs.at(-1)) dieAt(kill.at);
    answer[name] = await start();
  }
  answers.push(answer);
}
console.log(JSON.stringify(answers));
