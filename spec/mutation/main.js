// Plants small bugs ("mutants") in the code, one at a time, and lists those that no spec notices.
//
//   npm run mutate -- [--seconds N] [--every N] [--specs FILE_OR_FOLDER]... [FILE_OR_FOLDER]...
//
// Stryker makes the mutants. Its own runners do not fit: one takes no Mocha 12, and the other would run every spec for
// each mutant. Here a mutant meets only the specs that reach it, the quickest first, until one of them fails.
// --seconds limits the time of those specs, and --every takes only each Nth mutant.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { createSandbox, typeScriptIn } from './sandbox.js';

/** The code that keeps the promises, and the specs that are meant to watch over it. */
const SPECS_OF = {
  'lib/local': ['spec/local', 'spec/pool.spec.ts', 'spec/control.spec.ts'],
  'lib/run': ['spec/run', 'spec/testing', 'spec/write', 'spec/files/reading.spec.ts'],
  'lib/checkpoint': ['spec/checkpoint'],
  'lib/write': ['spec/write'],
};
/** A mutant can write or allocate without end. These allow files of 500 MB, and 4 GB of memory. */
const LIMITED = 'ulimit -f 1000000; ulimit -d 4000000; exec "$@"';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: 'Infinity' },
    every: { type: 'string', default: '1' },
    specs: { type: 'string', multiple: true },
  },
});
const targets = positionals.length > 0 ? positionals : Object.keys(SPECS_OF);
const filesOf = (path) => (statSync(path).isDirectory() ? typeScriptIn(path) : [path]);
const linesOf = (file) => (existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : []);
const specPaths =
  values.specs ??
  Object.entries(SPECS_OF).flatMap(([folder, paths]) =>
    targets.some((path) => path.startsWith(folder)) ? paths : [],
  );
if (specPaths.length === 0) throw new Error('Say with --specs which specs watch over that code.');

const sandbox = mkdtempSync(join(tmpdir(), 'fork-reactor-mutants-'));
/** Kills the Mocha that is running, with the programs that it has started. */
let stopMocha;
process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143));
process.on('exit', () => {
  stopMocha?.();
  rmSync(sandbox, { recursive: true, force: true, maxRetries: 3 });
});

/** Gives 'passed', 'failed' or 'timed out'. */
async function mocha(config, env, timeoutMs = 2 ** 30) {
  writeFileSync(join(sandbox, 'mocha.json'), JSON.stringify({ timeout: 60_000, exit: true, ...config }));
  const temporary = join(sandbox, 'tmp');
  mkdirSync(temporary);
  const command = [process.execPath, 'node_modules/mocha/bin/mocha.js', '--config', 'mocha.json'];
  const child = spawn('sh', ['-c', LIMITED, 'sh', ...command], {
    cwd: sandbox,
    env: { ...process.env, TMPDIR: temporary, ...env },
    stdio: config.bail ? 'ignore' : 'inherit',
    detached: true,
  });
  stopMocha = () => {
    try {
      process.kill(-child.pid, 'SIGKILL');
    } catch {
      // All have ended by themselves.
    }
  };
  const timer = setTimeout(stopMocha, timeoutMs);
  const [code, signal] = await once(child, 'exit');
  clearTimeout(timer);
  stopMocha();
  stopMocha = undefined;
  rmSync(temporary, { recursive: true, force: true, maxRetries: 3 });
  return signal === 'SIGKILL' ? 'timed out' : code === 0 ? 'passed' : 'failed';
}

/** Runs all specs without a mutant. Gives those that pass, the quickest first, with the mutants that each reaches. */
async function surveySpecs() {
  const files = specPaths.flatMap(filesOf).filter((name) => name.endsWith('.spec.ts'));
  const config = {
    spec: files.map((name) => name.replace(/ts$/, 'js')),
    require: ['./spec/support/hooks.js', './spec/mutation/hooks.js'],
    reporter: 'dot',
  };
  const loadLog = join(sandbox, 'logs/load');
  if ((await mocha(config, { MUTATION_LOG: loadLog })) !== 'passed')
    console.log('The specs that failed are left out.');
  return linesOf(join(sandbox, 'logs/specs'))
    .map((line) => JSON.parse(line))
    .filter(({ state }) => state === 'passed')
    .map((spec) => ({ ...spec, reached: new Set([...linesOf(loadLog), ...linesOf(spec.log)]) }))
    .sort((a, b) => a.ms - b.ms);
}

/** Mocha keeps the order of its files, so it is started several times: for half a second of specs, then for four... */
function inRounds(specs) {
  const rounds = [];
  let total = 0;
  for (const spec of specs) {
    total += spec.ms;
    if (total > 1000 * Number(values.seconds) && rounds.length > 0) break;
    (rounds[Math.max(0, Math.ceil(Math.log2(total / 500) / 3))] ??= []).push(spec);
  }
  return rounds.filter(Boolean);
}

async function verdictOn({ id }, specs) {
  const reaching = specs.filter(({ reached }) => reached.has(id));
  const rounds = inRounds(reaching);
  if (rounds.length === 0) return 'not reached';
  for (const round of rounds) {
    const config = {
      spec: [...new Set(round.map(({ file }) => file))],
      grep: `^(${round.map(({ title }) => title.replace(/[^\w ]/g, '\\$&')).join('|')})$`,
      require: ['./spec/support/hooks.js'],
      bail: true,
    };
    const timeoutMs = 15_000 + 4 * round.reduce((sum, { ms }) => sum + ms, 0);
    const end = await mocha(config, { __STRYKER_ACTIVE_MUTANT__: id }, timeoutMs);
    if (end !== 'passed') return end;
  }
  const triedCount = rounds.flat().length;
  return triedCount === reaching.length ? 'survived' : `survived ${triedCount} of ${reaching.length} specs`;
}

function describe({ fileName, location: { start, end }, replacement }) {
  const line = readFileSync(fileName, 'utf8').split('\n')[start.line];
  const original =
    start.line === end.line ? line.slice(start.column, end.column) : `${line.slice(start.column)}…`;
  return `${fileName}:${start.line + 1}  ${original}  →  ${replacement.replace(/\s+/g, ' ')}`;
}

const all = await createSandbox(sandbox, targets.flatMap(filesOf));
const mutants = all
  .filter((_, n) => n % Number(values.every) === 0)
  .map((each) => ({ ...each, text: describe(each) }));
const specs = await surveySpecs();
if (specs.length === 0) throw new Error('No spec has passed.');
console.log(`Trying ${mutants.length} of ${all.length} mutants against ${specs.length} specs.`);
let caughtCount = 0;
for (const [n, mutant] of mutants.entries()) {
  const verdict = await verdictOn(mutant, specs);
  // A mutant that hangs counts as caught. It is still listed, since a busy machine looks the same.
  if (verdict === 'failed' || verdict === 'timed out') caughtCount++;
  if (verdict !== 'failed') console.log(`${n + 1}. ${verdict}: ${mutant.text}`);
}
console.log(
  `The specs caught ${caughtCount} of ${mutants.length} mutants (${Math.round((100 * caughtCount) / mutants.length)}%).`,
);
