// Plants small bugs ("mutants") in the code, one at a time, and lists those that no spec notices.
//
//   npm run mutate -- [--seconds N] [--every N] [--jobs N] [--memory FILE] [--specs PATH]... [PATH]...
//
// Stryker makes the mutants. Its own runners do not fit: one takes no Mocha 12, and the other would run every spec for
// each mutant. Here a mutant meets only specs that reach it, the likeliest first, until one of them fails.
// --seconds limits the time of those specs, --every takes only each Nth mutant, and --jobs tries several at once.
// --memory keeps the results in a file, so that the next run goes on with the survivors and the changed lines.
// It knows a spec by its title, so a survivor meets an edited spec again only under a new title.
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { linesOf, Memory } from './memory.js';
import { createSandbox, typeScriptIn } from './sandbox.js';
import { SpecRunner } from './spec-runner.js';

/** The code that keeps the promises, and the specs that are meant to watch over it. */
const SPECS_OF = {
  'lib/local': ['spec/local', 'spec/pool.spec.ts', 'spec/control.spec.ts'],
  'lib/run': ['spec/run', 'spec/testing', 'spec/reactor.spec.ts', 'spec/write', 'spec/files/reading.spec.ts'],
  'lib/checkpoint': ['spec/checkpoint'],
  'lib/write': ['spec/write'],
  'lib/per-file': ['spec/per-file'],
  'lib/files': ['spec/files', 'spec/write', 'spec/run/run.spec.ts'],
  'lib/formats': ['spec/files', 'spec/write'],
  'lib/executor': ['spec/executor', 'spec/local', 'spec/run'],
  'lib/protocol': ['spec/protocol', 'spec/executor', 'spec/workers', 'spec/write'],
  'workers/batch-runner.ts': ['spec/workers'],
};
const NEARBY_LINES = 15;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '2' },
    every: { type: 'string', default: '1' },
    jobs: { type: 'string', default: String(availableParallelism()) },
    memory: { type: 'string' },
    specs: { type: 'string', multiple: true },
  },
});
const limitMs = 1000 * Number(values.seconds);
const targets = positionals.length > 0 ? positionals : Object.keys(SPECS_OF);
const filesOf = (path) => (statSync(path).isDirectory() ? typeScriptIn(path) : [path]);
const specPaths =
  values.specs ??
  Object.entries(SPECS_OF).flatMap(([folder, paths]) =>
    targets.some((path) => path.startsWith(folder)) ? paths : [],
  );
if (specPaths.length === 0) throw new Error('Say with --specs which specs watch over that code.');

const memory = new Memory(values.memory);
const sandbox = mkdtempSync(join(tmpdir(), 'fork-reactor-mutants-'));
const runners = Array.from({ length: Number(values.jobs) }, () => new SpecRunner(sandbox));
process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143));
process.on('exit', () => {
  for (const runner of runners) runner.stop();
  rmSync(sandbox, { recursive: true, force: true, maxRetries: 5 });
});

async function withRunners(items, work) {
  const shared = items.entries();
  const drain = async (runner) => {
    for (const [n, item] of shared) await work(runner, item, n);
  };
  await Promise.all(runners.map(drain));
}

/** Runs each spec without a mutant. Gives those that pass in time, and the mutants that run when a module loads. */
async function survey() {
  const files = [...new Set(specPaths.flatMap(filesOf))].filter((name) => name.endsWith('.spec.ts'));
  const [listed, specs, loadLog] = [[], [], join(sandbox, 'logs/load')];
  for (const file of files.map((name) => name.replace(/ts$/, 'js'))) {
    const titles = await runners[0].titlesIn(file, loadLog);
    if (!titles) throw new Error(`${file} cannot be loaded.`);
    listed.push(...titles.map((title) => ({ file, title })));
  }
  await withRunners(listed, async (runner, spec, n) => {
    const log = join(sandbox, `logs/${n}`);
    const timeoutMs = Math.min(limitMs, 60_000) + 500;
    // A spec that cannot run twice in one process would seem to catch every mutant.
    const first = await runner.run(spec, { log, timeoutMs });
    const { end, ms } = first.end === 'passed' ? await runner.run(spec, { timeoutMs }) : first;
    if (end === 'passed') specs.push({ ...spec, ms, reached: new Set(linesOf(log)) });
    if (end === 'failed') console.log(`Left out, since it fails without a mutant: ${spec.title}`);
  });
  console.log(`${specs.length} of ${listed.length} specs pass within the time for a mutant.`);
  return { specs, atLoad: new Set(linesOf(loadLog)) };
}

/**
 * A spec is likely to catch a mutant if it is in the folder that mirrors the mutant's, has caught one nearby, or reaches
 * code nearby that few others do.
 */
function likeliestFirst(specs, mutant) {
  const nearby = mutants.filter(
    ({ fileName, line }) => fileName === mutant.fileName && Math.abs(line - mutant.line) <= NEARBY_LINES,
  );
  const promiseOf = (spec) => {
    let promise = basename(dirname(spec.file)) === basename(dirname(mutant.fileName)) ? 10 : 1;
    for (const other of nearby) {
      if (memory.of(other).caughtBy === spec.title) promise += 10;
      if (spec.reached.has(other.id)) promise += 5 / other.specs.length;
    }
    return promise / (spec.ms + 10);
  };
  return specs
    .map((spec) => ({ spec, promise: promiseOf(spec) }))
    .sort((a, b) => b.promise - a.promise)
    .map(({ spec }) => spec);
}

async function passesAlone(runner, spec, timeoutMs) {
  for (let attempt = 0; attempt < 2; attempt++) {
    if ((await runner.run(spec, { timeoutMs })).end === 'passed') return true;
    runner.stop();
  }
  return false;
}

/** A spec can also fail from what earlier mutants did to its process. So it has to pass without this one, and fail again with it. */
async function isConfirmed(runner, spec, mutant, timeoutMs) {
  if (mutant.isAtLoad) runner.stop();
  if (!(await passesAlone(runner, spec, timeoutMs))) return false;
  if (mutant.isAtLoad) runner.restart(mutant.id);
  return (await runner.run(spec, { mutant: mutant.id, timeoutMs })).end !== 'passed';
}

async function tryMutant(runner, mutant) {
  const met = new Set(memory.of(mutant).passed);
  const untried = mutant.specs.filter(({ title }) => !met.has(title));
  if (untried.length === 0) return;
  const trial = { passed: [] };
  let leftMs = limitMs;
  if (mutant.isAtLoad) runner.restart(mutant.id);
  for (const spec of likeliestFirst(untried, mutant)) {
    if (spec.ms > leftMs) continue;
    leftMs -= spec.ms;
    const timeoutMs = 2000 + 4 * spec.ms;
    const { end } = await runner.run(spec, { mutant: mutant.id, timeoutMs });
    if (end !== 'passed' && (await isConfirmed(runner, spec, mutant, timeoutMs))) {
      Object.assign(trial, { caughtBy: spec.title, end });
      break;
    }
    trial.passed.push(spec.title);
  }
  if (mutant.isAtLoad) runner.stop();
  memory.add(mutant, trial);
}

const all = await createSandbox(sandbox, targets.flatMap(filesOf));
const mutants = all.filter((_, n) => n % Number(values.every) === 0);
const { specs, atLoad } = await survey();
// A mutant that runs when its module loads is reached by every spec, but matters only to those that use that file.
for (const spec of specs)
  spec.files = new Set(all.filter(({ id }) => spec.reached.has(id)).map(({ fileName }) => fileName));
for (const mutant of mutants) {
  mutant.isAtLoad = atLoad.has(mutant.id);
  mutant.specs = specs.filter(({ reached, files }) =>
    mutant.isAtLoad ? files.has(mutant.fileName) : reached.has(mutant.id),
  );
}
const uncaught = () => mutants.filter((mutant) => !memory.of(mutant).caughtBy);
console.log(`Trying ${uncaught().length} of ${all.length} mutants.`);
await withRunners(uncaught(), async (runner, mutant) => {
  await tryMutant(runner, mutant);
  const { caughtBy, passed } = memory.of(mutant);
  if (!caughtBy)
    console.log(`${mutant.text}  (${passed.length === 0 ? 'met no spec' : `met ${passed.length}`})`);
});
const caughtCount = mutants.length - uncaught().length;
const hungCount = mutants.filter((mutant) => memory.of(mutant).end === 'timed out').length;
console.log(
  `The specs caught ${caughtCount} of ${mutants.length} mutants (${Math.round((100 * caughtCount) / mutants.length)}%), ${hungCount} of them by a hang.`,
);
process.exit();
