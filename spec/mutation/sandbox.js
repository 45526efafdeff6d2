// A copy of the project that holds all mutants at once. An environment variable chooses the one that is active.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { Instrumenter } from '@stryker-mutator/instrumenter';
import { buildSync } from 'esbuild';

const COPIED = ['lib', 'workers', 'spec', 'examples', 'build.js', 'package.json', 'tsconfig.json'];
const COMMENT = /^\s*(\/\/|\/?\*|$)/;
const SILENT = { debug() {}, info() {}, warn() {}, isDebugEnabled: () => false };

export const typeScriptIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => /(?<!\.d)\.ts$/.test(name))
    .map((name) => join(folder, name));

/** Adds a line to print, and a key that stays the same while the mutant's line and its neighbours do. */
function describe({ id, fileName, location: { start, end }, replacement }, lines) {
  const line = lines[start.line];
  const original =
    start.line === end.line ? line.slice(start.column, end.column) : `${line.slice(start.column)}…`;
  const change = `${original}  →  ${replacement.replace(/\s+/g, ' ')}`;
  const code = lines.slice(Math.max(0, start.line - 1), end.line + 2).filter((each) => !COMMENT.test(each));
  const key = createHash('sha1').update(`${fileName} ${start.column} ${change} ${code}`).digest('base64');
  return { id, fileName, line: start.line, key, text: `${fileName}:${start.line + 1}  ${change}` };
}

/** Fills and builds `sandbox`, and gives the mutants of `files`. */
export async function createSandbox(sandbox, files) {
  for (const name of COPIED) cpSync(name, join(sandbox, name), { recursive: true });
  symlinkSync(join(process.cwd(), 'node_modules'), join(sandbox, 'node_modules'));
  mkdirSync(join(sandbox, 'logs'));

  const originals = files.map((name) => ({ name, content: readFileSync(name, 'utf8'), mutate: true }));
  // Most strings are messages, whose wording is no promise.
  const options = { plugins: null, ignorers: [], excludedMutations: ['StringLiteral'] };
  const { files: mutated, mutants } = await new Instrumenter(SILENT).instrument(originals, options);
  for (const { name, content } of mutated) {
    const here = relative(dirname(name), 'spec/mutation');
    writeFileSync(
      join(sandbox, name),
      `import '${here}/guard.cjs';\nimport '${here}/coverage.cjs';\n${content}`,
    );
  }

  execFileSync(process.execPath, ['build.js'], { cwd: sandbox, stdio: 'inherit' });
  // Mocha starts again after each mutant that hangs, and ts-node would add seconds each time.
  const entryPoints = ['lib', 'workers', 'spec'].flatMap((name) => typeScriptIn(join(sandbox, name)));
  buildSync({ entryPoints, outdir: sandbox, outbase: sandbox, target: 'node20', logLevel: 'error' });
  const lines = new Map(originals.map(({ name, content }) => [name, content.split('\n')]));
  return mutants
    .filter(({ status }) => status !== 'Ignored')
    .map((mutant) => describe(mutant, lines.get(mutant.fileName)));
}
