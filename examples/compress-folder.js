// Compresses every file of a folder into another, on all cores: npm start -- FROM TO
// A second run does only the files that have changed.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { InputError, Reactor } from 'fork-reactor';
import { mirrored, paths } from 'fork-reactor/files';
import { compressFile } from './actions.js';

// npm runs scripts in the package's folder, and leaves the user's in INIT_CWD.
const given = process.argv.slice(2).map((path) => resolve(process.env.INIT_CWD ?? '.', path));
const nearby = (path) => fileURLToPath(new URL(path, import.meta.url));
const [from = nearby('../node_modules/@typescript-eslint'), to = nearby('../compressed')] = given;

try {
  const { written, restored, failed } = await new Reactor({ stopOnError: false }).write({
    action: compressFile,
    tasks: paths(from),
    to: mirrored(to, '**.gz'),
    checkpoint: `${to}.checkpoint`,
    incremental: true,
    progress: true,
  });
  console.log(`${to} has ${written} compressed files, of which ${restored} were up to date.`);
  if (failed > 0) process.exitCode = 1;
} catch (error) {
  if (!(error instanceof InputError)) throw error;
  console.error(`${error.message} Usage: npm start -- FROM TO`);
  process.exitCode = 2;
}
