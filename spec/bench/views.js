// What a view costs is less than the drift between two processes. So this one alternates short runs
// with and without it, and prints the median of the pairs' ratios.
import { get } from 'node:http';
import { Pool, Reactor } from 'fork-reactor';
import { serveStatus } from 'fork-reactor/status';
import { add5 } from './actions.js';
import { median } from './harness.js';

const { view } = JSON.parse(process.argv[2]);
const tasks = Array.from({ length: 1_200_000 }, (_, n) => n);
const reactor = new Reactor({ pool: new Pool({ size: 2 }) });
const { url } = await serveStatus(reactor);

async function time(isShown) {
  const startedAt = performance.now();
  const ask = () => get(`${url}status.json`, (answer) => answer.resume());
  if (isShown && view === 'http') setTimeout(ask, 100);
  const results = await reactor.run({ action: add5, tasks, progress: isShown && view === 'progress' });
  const ms = performance.now() - startedAt;
  if (!results.every((result, n) => result === n + 5)) throw new Error('wrong result');
  return ms;
}

const ratios = [];
for (let pair = 0; pair < 61; pair++) {
  const isShownFirst = pair % 2 === 0;
  const [first, second] = [await time(isShownFirst), await time(!isShownFirst)];
  ratios.push(isShownFirst ? second / first : first / second);
}
console.log(JSON.stringify({ ratio: median(ratios) }));
