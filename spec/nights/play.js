// Plays nights on a folder that changes, and throws unless every incremental job then gives what a first run does.
import { deepStrictEqual } from 'node:assert';
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { gunzipSync, gzipSync } from 'node:zlib';

const JOBS = ['pages', 'shards', 'parts', 'rows', 'one', 'list', 'total', 'results'];

const codeOf = (version) => `
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
export function ofRecord({ id, key, fate }) {
  if (fate === 'throw') throw new Error('no');
  return fate === 'drop' ? { id, code: ${version}, key: null } : fate === 'wide' ? { key, id, code: ${version}, more: 1 } : { id, key, code: ${version} };
}
export function ofPath(path) {
  const text = String(path.endsWith('.gz') ? gunzipSync(readFileSync(path)) : readFileSync(path));
  if (text.startsWith('{"fate":"throw"')) throw new Error('no');
  return text === '' ? undefined : '${version} ' + text;
}`;

const read = (path) =>
  String(path.endsWith('.gz') ? gunzipSync(fs.readFileSync(path)) : fs.readFileSync(path));
const filesIn = (folder) =>
  fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => fs.statSync(join(folder, name)).isFile())
    .sort();

/** All that a user sees of the outputs, with empty folders too. */
function outputsIn(folder, isWanted = () => true) {
  const names = fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => !/\.checkpoint$|manifest$/.test(name) && isWanted(name));
  return Object.fromEntries(
    names
      .sort()
      .map((name) => [name, fs.statSync(join(folder, name)).isFile() ? read(join(folder, name)) : null]),
  );
}

/** A job without `incremental` names its parts in another way, so this has each key's records in one list. */
function byKey(outputs) {
  const joined = {};
  for (const [name, text] of Object.entries(outputs)) {
    const [, key, kind] = /^((parts|rows)\/[^/]+)\/./.exec(name) ?? [];
    const lines = key && text.split('\n').slice(0, -1);
    if (key)
      joined[key] = [
        ...(joined[key] ?? []),
        ...lines
          .map((line) => (kind === 'rows' ? `${lines[0]} ${line}` : line))
          .slice(kind === 'rows' ? 1 : 0),
      ].sort();
    else joined[name] = text;
  }
  return joined;
}

async function runJobs(request) {
  const script = fileURLToPath(new URL('jobs.js', import.meta.url));
  try {
    return JSON.parse(
      (await promisify(execFile)(process.execPath, [script, JSON.stringify(request)])).stdout,
    );
  } catch (error) {
    if (request.kill && error.signal === 'SIGKILL') return undefined;
    throw error;
  }
}

/** With `keepRemoved`, the first run is over an archive that never loses a file. Gives how many runs were killed. */
export async function playNights({ root, seed, nightCount, keepRemoved = false, hasWorkers = false }) {
  const random = (count) =>
    Math.floor(((seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32) * count);
  const pick = (list) => list[random(list.length)];
  const [input, archive, output, code] = ['in', 'archive', 'out', 'code.mjs'].map((name) => join(root, name));
  const folders = keepRemoved ? [input, archive] : [input];
  let [id, version, killedCount] = [1000, 1, 0];
  const fates = keepRemoved ? [undefined] : ['throw', 'drop', 'wide', 'torn', ...Array(10)];
  const records = (count) =>
    Array.from({ length: count }, () => {
      const fate = pick(fates);
      return fate === 'torn' ? '1 2\n' : `${JSON.stringify({ fate, id: id++, key: pick('abcd') })}\n`;
    }).join('');
  function save(name, text) {
    for (const path of folders.map((folder) => join(folder, name))) {
      fs.mkdirSync(dirname(path), { recursive: true });
      fs.writeFileSync(path, name.endsWith('.gz') ? gzipSync(text) : text);
    }
  }
  const newName = () => `${pick(['', '', 'a/', 'a/b/'])}${pick('mnop')}${id++}.log`;
  const textOf = (name) => read(join(input, name));
  function move(name, to, more = '') {
    const text = textOf(name) + more;
    for (const folder of folders) fs.rmSync(join(folder, name));
    save(to, text);
  }
  const changes = {
    add: () => save(newName(), records(random(6) + Number(keepRemoved))),
    edit: (name) => save(name, records(random(6) + Number(keepRemoved))),
    append: (name) => save(name, textOf(name) + records(2)),
    rename: (name) => move(name, newName()),
    compress: (name) => move(name, `${name.replace(/\.gz$/, '')}.gz`, records(random(2))),
    remove: (name) => filesIn(input).length > 2 && fs.rmSync(join(input, name)),
    touch: (name) => fs.utimesSync(join(input, name), id, id),
    disguise(name) {
      const { mtime } = fs.statSync(join(input, name));
      fs.utimesSync(join(input, name), mtime, mtime);
      save(name, textOf(name).replace(/"id":\d+/, `"id":${id++}`));
      fs.utimesSync(join(input, name), mtime, mtime);
    },
  };
  function change(count) {
    const untouched = filesIn(input);
    while (count-- > 0 && untouched.length > 0)
      pick(Object.values(changes))(untouched.splice(random(untouched.length), 1)[0]);
  }
  /** An output that was spoilt is no longer ours to delete, so its input is still there in the next run. */
  function spoil() {
    const name = pick(filesIn(output).filter((each) => !/checkpoint|manifest|partial|staged/.test(each)));
    if (random(4) === 0) fs.rmSync(join(output, name.split('/')[0]), { recursive: true });
    else if (random(2) === 0) fs.rmSync(join(output, name));
    else fs.writeFileSync(join(output, name), Buffer.alloc(fs.statSync(join(output, name)).size, 'x'));
  }

  for (let count = 0; count < 5; count++) changes.add();
  for (let night = 0; night < nightCount; night++) {
    const spoils = !keepRemoved && night > 0 && random(4) === 0;
    if (spoils) for (let count = 0; count < 4; count++) spoil();
    else if (night > 0) change(1 + random(4));
    if (!keepRemoved && !spoils && random(6) === 0) version++;
    fs.writeFileSync(code, codeOf(version));
    // Where the history is in the folder, the checkpoint may be lost.
    if (keepRemoved && night > 0 && random(4) === 0) fs.rmSync(join(output, 'parts.checkpoint'));
    const nightly = {
      input,
      output,
      code,
      options: { incremental: true, ...(keepRemoved && { keepRemoved }) },
    };
    for (let count = random(3); count > 0; count--) {
      const kill = { jobs: [pick(JOBS.slice(0, keepRemoved ? -1 : undefined))], at: random(8 + random(40)) };
      if (!(await runJobs({ runs: [nightly], kill, hasWorkers }))) killedCount++;
      if (!keepRemoved && !spoils && random(3) === 0) change(1);
    }

    const [first, plain] = ['first', 'plain'].map((name) => join(root, name));
    const fresh = (folder, options) => ({ input: folders.at(-1), output: folder, code, options });
    const [got, , expected] = await runJobs({
      runs: [nightly, fresh(first, nightly.options), fresh(plain, {})],
      hasWorkers,
    });
    const isCompared = (name) => !keepRemoved || !name.endsWith('.rejects');
    const message = `night ${night}`;
    deepStrictEqual(
      { message, ...outputsIn(output, isCompared) },
      { message, ...outputsIn(first, isCompared) },
    );
    deepStrictEqual(
      { message, ...byKey(outputsIn(output, isCompared)) },
      { message, ...byKey(outputsIn(plain, isCompared)) },
    );
    for (const [name, answer] of Object.entries(got)) {
      const figures = (each) =>
        Array.isArray(each) ? each : [each.written, ...(keepRemoved ? [] : [each.succeeded, each.failed])];
      deepStrictEqual([message, name, figures(answer)], [message, name, figures(expected[name])]);
    }
    for (const folder of [first, plain]) fs.rmSync(folder, { recursive: true });
  }
  return killedCount;
}
