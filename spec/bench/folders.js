// npm run bench -- folders: folders of small files, in and out. Each contestant is timed as a whole process.
// RACES in the environment picks races by a pattern for their titles.
import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { inTemporaryFolder, lightOrder } from './files.js';
import { inTurns, measure, printTable, whole } from './harness.js';
import { checkTarget } from './targets.js';

const SIZES = {
  fileCount: 5000,
  ordersPerFile: 40,
  keyCount: 1000,
  listedCount: 100_000,
  ordersPerShard: 25_000,
};

/** Each input is made when a race first names it. */
const inputsOf = ({ fileCount, ordersPerFile, keyCount, listedCount, ordersPerShard }) => ({
  plain: (path) => writeFolder(path, fileCount, ordersPerFile, '.jsonl'),
  packed: (path) => writeFolder(path, fileCount, ordersPerFile, '.jsonl.gz'),
  'one.jsonl': (path) => writeFileSync(path, ordersFrom(0, fileCount * ordersPerFile)),
  'few.jsonl': (path) => writeFileSync(path, ordersFrom(0, 5 * keyCount)),
  shards: (path) => writeFolder(path, 40, ordersPerShard, '.jsonl.gz'),
  markdown: (path) => writePages(path, fileCount),
  logs: (path) => writeFolder(path, 1010, 3000, '.jsonl'),
  large: (path) => writeFolder(path, 40, ordersPerShard, '.jsonl'),
  photos: (path) => writeFolder(path, 20_000, 10, '.jsonl'),
  many: (path) => writeFolder(path, listedCount, 1, '.jsonl'),
});

/**
 * The contestants of a race are ways of measure-folder.js, each with its input, and must all give the same output.
 * One with `before` first runs that, untimed. `targets` turns their figures into those of targets.js.
 */
const racesOf = ({ fileCount, keyCount }) => ({
  'Into one file': {
    contestants: {
      ours: { way: 'write', input: 'plain' },
      piscina: { way: 'writeWithPiscina', input: 'plain' },
      'ours, from one file': { way: 'write', input: 'one.jsonl' },
    },
    targets: ({ ours, piscina, 'ours, from one file': one }) => ({
      'a folder of small files against piscina': piscina.ms / ours.ms,
      "the parent's CPU milliseconds for a small file": (ours.parentMs - one.parentMs) / fileCount,
    }),
  },
  'From gzip into one file': {
    contestants: {
      ours: { way: 'write', input: 'packed' },
      piscina: { way: 'writeWithPiscina', input: 'packed' },
    },
    targets: ({ ours, piscina }) => ({
      'a folder of small gzip files against piscina': piscina.ms / ours.ms,
    }),
  },
  'A total by key': {
    contestants: {
      ours: { way: 'reduce', input: 'plain' },
      piscina: { way: 'reduceWithPiscina', input: 'plain' },
    },
    targets: ({ ours, piscina }) => ({ '`reduce` over small files against piscina': piscina.ms / ours.ms }),
  },
  'Into tiny gzip partitions': {
    contestants: {
      ours: { way: 'partition', input: 'few.jsonl', keyCount },
      fs: { way: 'partitionWithFs', input: 'few.jsonl', keyCount },
    },
    targets: ({ ours, fs }) => ({ 'tiny gzip partitions against plain `fs`': fs.ms / ours.ms }),
  },
  'Markdown into HTML': {
    contestants: {
      ours: { way: 'pages', input: 'markdown' },
      piscina: { way: 'pagesWithPiscina', input: 'markdown' },
    },
    targets: ({ ours, piscina }) => ({ 'Markdown into `mirrored` against piscina': piscina.ms / ours.ms }),
  },
  '40 large gzip files into 40': {
    contestants: {
      ours: { way: 'shards', input: 'shards' },
      piscina: { way: 'shardsWithPiscina', input: 'shards' },
    },
    targets: ({ ours, piscina }) => ({
      'large gzip files into `mirrored` against piscina': piscina.ms / ours.ms,
    }),
  },
  'Ten more files into partitions': {
    rounds: 1,
    contestants: {
      'a first run': { way: 'partitionByDay', input: 'logs', incremental: true },
      'the second': { way: 'partitionByDay', input: 'logs', incremental: true, before: { pattern: '000*' } },
    },
    targets: (runs) => ({
      'ten more files into `partitioned` against a first run': runs['a first run'].ms / runs['the second'].ms,
    }),
  },
  '20,000 unchanged paths': {
    isPrimed: true,
    contestants: {
      ours: { way: 'copies', input: 'photos', incremental: true },
      'listing and stats': { way: 'statBoth', input: 'photos' },
    },
    targets: (runs) => ({
      'the time for 20,000 unchanged paths over listing and stats':
        runs.ours.ms / runs['listing and stats'].ms,
    }),
  },
  'A first incremental run': {
    contestants: {
      'one file': { way: 'write', input: 'large' },
      incremental: { way: 'write', input: 'large', incremental: true },
    },
    targets: (runs) => ({
      'a first run with `incremental` against one without': runs['one file'].ms / runs.incremental.ms,
    }),
  },
  '100,000 files': {
    rounds: 1,
    contestants: { ours: { way: 'copies', input: 'many', incremental: true } },
    targets: ({ ours }) => ({
      "the parent's MB for 100,000 files into `mirrored`, with `incremental`": ours.parentMb,
    }),
  },
  'Up to the first result': {
    contestants: { ours: { way: 'begin', input: 'many' } },
    targets: ({ ours }) => ({
      'the longest stall in ms while 100,000 files are listed and checked': ours.stallMs,
    }),
  },
});

const ordersFrom = (first, count) =>
  Array.from({ length: count }, (_, n) => `${JSON.stringify(lightOrder(first + n))}\n`).join('');

function writeFolder(path, fileCount, ordersPerFile, extension) {
  mkdirSync(path);
  for (let file = 0; file < fileCount; file++) {
    const text = ordersFrom(file * ordersPerFile, ordersPerFile);
    const name = String(file).padStart(6, '0') + extension;
    writeFileSync(join(path, name), extension.endsWith('.gz') ? gzipSync(text) : text);
  }
}

/** Of about 2 kB each. */
function writePages(path, count) {
  mkdirSync(path);
  const sectionOf = (n) =>
    `## Step ${n}\n\nThe order **${n}** goes to [the depot](https://example.org/depots/${n % 97}), where it is *weighed* and ` +
    `given a label with \`label(${n})\`. It then waits for the next van.\n\n- Check the address.\n- Pack ${n % 9} items.\n\n` +
    `| Item | Count |\n| --- | --- |\n| box | ${n % 5} |\n\n\`\`\`js\nship(${n});\n\`\`\`\n\n`;
  for (let page = 0; page < count; page++) {
    const sections = Array.from({ length: 7 }, (_, n) => sectionOf(7 * page + n));
    writeFileSync(join(path, `${page}.md`), `# Page ${page}\n\n${sections.join('')}`);
  }
}

/** Of the names and the unpacked bytes of a folder's files. Hidden ones, such as a manifest, are left out. */
function digestOf(folder) {
  const digest = createHash('sha256');
  for (const name of readdirSync(folder, { recursive: true }).sort()) {
    const path = join(folder, name);
    if (/(^|\/)\./.test(name) || statSync(path).isDirectory()) continue;
    digest
      .update(`${name}\0`)
      .update(name.endsWith('.gz') ? gunzipSync(readFileSync(path)) : readFileSync(path));
  }
  return digest.digest('hex');
}

/** If it `isPrimed`, all contestants meet the output that the first of them has made before. */
async function race({ contestants, rounds, isPrimed }, root) {
  const output = join(root, 'output');
  const start = (request) => {
    mkdirSync(output, { recursive: true });
    return measure({ ...request, input: join(root, request.input), output }, 'measure-folder.js');
  };
  let expected;
  async function run(request) {
    if (request.before) await start({ ...request, ...request.before });
    const startedAt = performance.now();
    const figures = await start(request);
    const ms = performance.now() - startedAt;
    const digest = digestOf(output);
    if (digest !== (expected ??= digest)) throw new Error(`${request.way} wrote other bytes than the others`);
    if (!isPrimed) rmSync(output, { recursive: true });
    return { ...figures, ms };
  }
  if (isPrimed) await start(Object.values(contestants)[0]);
  return inTurns(contestants, { run, rounds }).finally(() =>
    rmSync(output, { recursive: true, force: true }),
  );
}

export const folders = (sizes = SIZES) =>
  inTemporaryFolder(async (root) => {
    const [unmade, rows] = [inputsOf(sizes), []];
    for (const [title, { targets, ...each }] of Object.entries(racesOf(sizes))) {
      if (!new RegExp(process.env.RACES ?? '').test(title)) continue;
      for (const { input } of Object.values(each.contestants)) {
        unmade[input]?.(join(root, input));
        delete unmade[input];
      }
      const figures = await race(each, root);
      for (const [name, { ms, parentMs }] of Object.entries(figures))
        rows.push([`${title}: ${name}`, whole(ms / 1000), whole(parentMs / 1000)]);
      for (const [target, reached] of Object.entries(targets(figures))) checkTarget(target, reached);
    }
    printTable(['Folders of small files', 'Seconds', "The main process's CPU seconds"], rows);
  });
