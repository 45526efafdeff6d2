// Compresses and hashes every file of a folder, on all cores, and writes nothing: npm start -- DIR
import { createHash } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Reactor } from 'fork-reactor';
import { compressFile } from './actions.js';

// npm runs scripts in the package's folder, and leaves the user's in INIT_CWD.
const folder = process.argv[2]
  ? resolve(process.env.INIT_CWD ?? '.', process.argv[2])
  : fileURLToPath(new URL('../node_modules/@typescript-eslint', import.meta.url));

function isFolder(path) {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

function listFiles(path) {
  try {
    return readdirSync(path, { withFileTypes: true }).flatMap((entry) => {
      const child = join(path, entry.name);
      if (entry.isDirectory()) return listFiles(child);
      return entry.isFile() || (entry.isSymbolicLink() && !isFolder(child)) ? [child] : [];
    });
  } catch {
    // A folder that cannot be read becomes a task, which fails and is reported like any other.
    return [path];
  }
}

if (!isFolder(folder)) {
  console.error(`${folder} is not a folder. Usage: npm start -- DIR`);
  process.exit(2);
}

const reactor = new Reactor();
const outcomes = await reactor.runSettled({
  action: compressFile,
  tasks: listFiles(folder).sort(),
  progress: true,
});

const done = outcomes.filter(({ status }) => status === 'fulfilled').map(({ value }) => value);
const megabytes = (field) => (done.reduce((sum, file) => sum + file[field], 0) / 1e6).toFixed(2);
const digest = createHash('sha256')
  .update(done.map(({ hash }) => hash).join(''))
  .digest('hex');
console.log(`${folder}: ${done.length} of ${outcomes.length} files, on up to ${reactor.parallelism} workers`);
console.log(`${megabytes('size')} MB compress to ${megabytes('compressedSize')} MB`);
console.log(`SHA-256 of their hashes: ${digest}`);
for (const { status, task, reason } of outcomes) {
  if (status === 'fulfilled') continue;
  console.log(`Failed: ${relative(folder, task)}: ${(reason.cause ?? reason).message}`);
  process.exitCode = 1;
}
