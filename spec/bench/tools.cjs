// Real tools as functions of one task. Each loads its library on its first call, as a worker of any pool would.
const { readFileSync } = require('node:fs');

const read = (path) => readFileSync(path, 'utf8');
const lazily = (name, loaded) => () => (loaded ??= require(name));
const [ts, prettier, acorn, zlib] = ['typescript', 'prettier', 'acorn', 'node:zlib'].map((name) =>
  lazily(name),
);

exports.transpile = (path) =>
  ts().transpileModule(read(path), {
    fileName: 'file.ts',
    compilerOptions: { target: 'es2017', module: 'commonjs' },
  }).outputText;
exports.format = async (path) => prettier().format(read(path), { parser: 'babel' });
exports.parse = (path) => acorn().parse(read(path), { ecmaVersion: 'latest', locations: true }).body.length;
exports.compress = (path) => zlib().brotliCompressSync(readFileSync(path)).length;
exports.total = (line) => {
  const { id, items } = JSON.parse(line);
  return { id, total: items.reduce((sum, { price, count }) => sum + price * count, 0) };
};

// The rest serve only the search for V8's settings, so that those are not fitted to the jobs above.
const [eslint, terser, highlight, yaml] = ['eslint', 'terser', 'highlight.js', 'js-yaml'].map((name) =>
  lazily(name),
);

exports.lint = (path) =>
  new (eslint().Linter)().verify(read(path), [
    { ...require('@eslint/js').configs.all, linterOptions: { noInlineConfig: true } },
  ]).length;
exports.minify = (path) => terser().minify_sync(read(path)).code.length;
exports.highlight = (path) => highlight().highlight(read(path), { language: 'javascript' }).value.length;
exports.yaml = (path) => yaml().load(yaml().dump(JSON.parse(read(path)))).name;

/** One long call, which V8 can only optimise in the middle of its loop. */
exports.mandelbrot = (size) => {
  let inside = 0;
  for (let pixel = 0; pixel < size * size; pixel++) {
    const [re, im] = [(2 * (pixel % size)) / size - 1.5, (2 * Math.floor(pixel / size)) / size - 1];
    let [x, y, step] = [0, 0, 0];
    for (; step < 200 && x * x + y * y < 4; step++) {
      const next = x * x - y * y + re;
      y = 2 * x * y + im;
      x = next;
    }
    if (step === 200) inside++;
  }
  return inside;
};

const grow = (depth) => (depth === 0 ? {} : { left: grow(depth - 1), right: grow(depth - 1) });
const countNodes = ({ left, right }) => (left ? 1 + countNodes(left) + countNodes(right) : 1);
/** Many small calls, and much garbage. */
exports.trees = (depth) => countNodes(grow(depth));
