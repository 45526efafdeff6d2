import { once } from 'node:events';
import { createWriteStream, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const installed = (path) => fileURLToPath(new URL(`../../node_modules/${path}`, import.meta.url));

/** The first `count` files of source trees that the lock file pins. It starts over if they are too few. */
function sources(count) {
  const files = ['eslint/lib', 'webpack/lib', '@typescript-eslint/eslint-plugin/dist']
    .map(installed)
    .flatMap((folder) =>
      readdirSync(folder, { recursive: true })
        .sort()
        .map((name) => join(folder, name)),
    )
    .filter((path) => path.endsWith('.js') && statSync(path).size < 100_000);
  return Array.from({ length: count }, (_, n) => files[n % files.length]);
}

/** `fn` is in tools.cjs. `chunk` is how many tasks a rival sends at once when it is chunked by hand. */
export const jobs = {
  transpile: {
    title: "TypeScript's `transpileModule`, 1,000 files",
    fn: 'transpile',
    tasks: () => sources(1000),
    chunk: 20,
    isTool: true,
  },
  format: { title: 'Prettier, 500 files', fn: 'format', tasks: () => sources(500), chunk: 10, isTool: true },
  parse: {
    title: 'acorn, a file of 6 MB, 10 times',
    fn: 'parse',
    tasks: () => Array(10).fill(installed('typescript/lib/_tsc.js')),
    chunk: 5,
    isTool: true,
  },
  compress: { title: 'Brotli (native), 800 files', fn: 'compress', tasks: () => sources(800), chunk: 20 },
  lines: { title: 'a million JSON lines, streamed', fn: 'total', lineCount: 1e6, chunk: 1000 },
  'format-long': {
    title: 'Prettier, 7,000 files',
    fn: 'format',
    tasks: () => sources(7000),
    chunk: 10,
    sibling: 'format',
  },
};

export const tuningJobs = {
  lint: { fn: 'lint', tasks: () => sources(100) },
  minify: { fn: 'minify', tasks: () => sources(400) },
  highlight: { fn: 'highlight', tasks: () => sources(1400) },
  yaml: { fn: 'yaml', tasks: () => Array(100).fill(installed('../package-lock.json')) },
  mandelbrot: { fn: 'mandelbrot', tasks: () => Array(8).fill(1000) },
  trees: { fn: 'trees', tasks: () => Array(1000).fill(16) },
  numbers: { fn: 'add5', tasks: () => Array.from({ length: 3e6 }, (_, n) => n) },
};

/** Orders of about 230 bytes each. */
export async function writeLines(path, count) {
  const file = createWriteStream(path);
  for (let id = 0; id < count; id++) {
    const items = [1, 2, 3].map((n) => ({
      sku: `A-${(id * n) % 9973}`,
      price: ((id * n) % 5000) / 100,
      count: n,
    }));
    const order = {
      id,
      customer: `customer-${id % 50_000}@a.example`,
      placedAt: new Date(17e11 + id * 1000).toISOString(),
      status: 'paid',
      items,
    };
    if (!file.write(`${JSON.stringify(order)}\n`)) await once(file, 'drain');
  }
  await once(file.end(), 'close');
}
