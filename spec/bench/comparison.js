import { contestants } from './contestants.js';
import { inTurns, printTable, whole } from './harness.js';
import { checkTarget } from './targets.js';
import { workloads } from './workloads.js';

const names = Object.keys(contestants).filter((name) => !contestants[name].isAside);
const REFERENCES = { rival: 'the best process pool', ceiling: 'the ceiling', ideal: 'the ideal' };
const CHUNKED = 'tinypool, chunked';
const rivals = names.filter((name) => contestants[name].isRival);

export async function fastestSetup(request, chunk) {
  const { isBinary } = workloads[request.key];
  // JSON cannot carry a buffer.
  const setups = contestants[request.contestant].setups
    .filter((setup) => !isBinary || setup.serialization !== 'json')
    .map((setup) => ({ ...setup, ...(chunk && { chunk }) }));
  const trials = await inTurns({ ...setups.map((setup) => ({ ...request, setup })) }, { rounds: 2 });
  return setups[Object.keys(trials).sort((a, b) => trials[b].rate - trials[a].rate)[0]];
}

/** Measures every contestant on one workload. */
export async function compare(key) {
  const workload = workloads[key];
  console.error(`Measuring ${workload.title}`);
  const requests = {};
  for (const contestant of names) {
    const { setups } = contestants[contestant];
    const isPool = setups !== undefined || contestant === 'fork-reactor';
    if (!isPool && (workload.isSerial || workload.isBinary)) continue;
    const request = { contestant, key, count: (setups && workload.fewCount) ?? workload.count };
    requests[contestant] = { ...request, setup: setups && (await fastestSetup(request)) };
  }
  if (workload.chunk) {
    const request = { contestant: 'tinypool', key, count: workload.count };
    requests[CHUNKED] = { ...request, setup: await fastestSetup(request, workload.chunk) };
  }
  const figures = await inTurns(requests);
  const { rate, ms } = figures['fork-reactor'];
  const [best] = rivals.toSorted((a, b) => figures[b].rate - figures[a].rate);
  const ratios = {
    rival: rate / figures[best].rate,
    chunked: rate / figures[CHUNKED]?.rate,
    ceiling: rate / figures.ceiling?.rate,
    ideal: workload.idealMs / ms,
  };
  const { comparedWith = 'rival' } = workload;
  checkTarget(`${key} against ${REFERENCES[comparedWith]}`, ratios[comparedWith]);
  return { ...workload, figures, ratios, best, bestSetup: requests[best].setup };
}

export function printComparison(rows) {
  const cell = (row, figures) =>
    !figures ? '' : row.idealMs ? `${whole(figures.ms)} ms` : whole(figures.rate);
  printTable(
    ['Tasks a second', ...names, CHUNKED],
    rows.map((row) => [row.title, ...[...names, CHUNKED].map((name) => cell(row, row.figures[name]))]),
  );
  printTable(
    ['Workload', 'Fastest rival', 'Against it', 'Against chunked tinypool'],
    rows.map(({ title, best, bestSetup, ratios }) => [
      title,
      `${best} (${Object.values(bestSetup).join(', ')})`,
      ...[ratios.rival, ratios.chunked].map((ratio) => (ratio ? `${whole(ratio)}×` : '')),
    ]),
  );
}
