// What the workers of every contestant run.
const { pbkdf2Sync } = require('node:crypto');

const iterationsPerMs = Number(process.env.BENCH_ITERATIONS_PER_MS);
const hash = (n, ms) =>
  pbkdf2Sync(`password ${n}`, 'salt', Math.max(1, Math.round(ms * iterationsPerMs)), 8, 'sha256').toString(
    'hex',
  );

Object.assign(exports, require('./tools.cjs'));

/** What a user writes to chunk by hand. */
exports.chunk = async ({ name, tasks }) => {
  const [fn, results] = [exports[name], []];
  for (const task of tasks) {
    const result = fn(task);
    results.push(result instanceof Promise ? await result : result);
  }
  return results;
};

exports.block = (ms) => {
  const startedAt = performance.now();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  return performance.now() - startedAt;
};
exports.add5 = (x) => x + 5;
exports.shout = (text) => text.toUpperCase();
exports.retag = ({ id, name, tags }) => ({ id: id + 1, name, tags });
exports.echo = (x) => x;
exports.hashShort = (n) => hash(n, 0.1);
exports.hashLong = (n) => hash(n, 10);
exports.spin = (ms) => {
  for (const end = performance.now() + ms; ms > 0 && performance.now() < end;);
  return ms;
};
