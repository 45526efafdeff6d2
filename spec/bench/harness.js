import { execFile } from 'node:child_process';
import { pbkdf2Sync } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

// It adds some 50 ms to every start of Node.
delete process.env.NODE_EXTRA_CA_CERTS;

export const ROUNDS = Number(process.env.ROUNDS ?? 3);

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const whole = (value) =>
  Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 3 });
export const percent = (ratio) => `${(100 * ratio).toFixed(0)}%`;
export const printTable = (head, rows) =>
  console.log(
    `\n${[head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')}`,
  );

/** Finds how many rounds of PBKDF2 take a millisecond here, for every process that is started afterwards. */
export function calibrate() {
  const times = Array.from({ length: 21 }, () => {
    const startedAt = performance.now();
    pbkdf2Sync('password', 'salt', 50_000, 8, 'sha256');
    return performance.now() - startedAt;
  });
  process.env.BENCH_ITERATIONS_PER_MS = String(50_000 / median(times));
}

export async function measure(request, script = 'measure.js', timeout = 0) {
  const file = fileURLToPath(new URL(script, import.meta.url));
  const pinning = request.core === undefined ? [] : ['taskset', '-c', String(request.core)];
  const words = [...pinning, process.execPath, file, JSON.stringify(request)];
  const [command, ...args] = request.isInTerminal
    ? ['script', '-qec', `'${words.join("' '")}'`, '/dev/null']
    : words;
  const env = request.isInTerminal ? { ...process.env, TERM: 'xterm' } : process.env;
  try {
    const { stdout } = await promisify(execFile)(command, args, { env, timeout });
    return JSON.parse(stdout.slice(stdout.lastIndexOf('{')));
  } catch (error) {
    if (error.killed) return { ms: Infinity };
    throw error;
  }
}

/** Measures the requests in turns, so that a noisy minute hits them alike, and gives the median of each figure. */
export async function inTurns(requests, { rounds = ROUNDS, run = measure } = {}) {
  const names = Object.keys(requests);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) samples[name].push(await run(requests[name]));
  }
  const medians = (list) =>
    Object.fromEntries(
      Object.keys(list[0]).map((figure) => [figure, median(list.map((sample) => sample[figure]))]),
    );
  return Object.fromEntries(names.map((name) => [name, medians(samples[name])]));
}
