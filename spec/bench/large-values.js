// What large values cost: a table in `shared`, and the output of one task.
import { inTurns, measure, printTable, ROUNDS, whole } from './harness.js';
import { checkTarget } from './targets.js';

const mb = (figure) => `${whole(figure)} MB`;
const ms = (figure) => (figure === undefined ? '' : `${whole(figure)} ms`);

async function shared() {
  const ours = { contestant: 'fork-reactor', megabytes: 200, workerCount: 8 };
  const { mapped, copied, threads, empty } = await inTurns(
    {
      mapped: ours,
      copied: { ...ours, options: { execArgv: ['--no-addons'] } },
      threads: { ...ours, contestant: 'piscina' },
      empty: { ...ours, megabytes: 0 },
    },
    { run: (request) => measure(request, 'measure-shared.js') },
  );
  printTable(
    [
      'Eight workers read 200 MB',
      'Pss of the workers',
      'With the parent',
      'First result',
      'A further worker',
    ],
    [
      ['fork-reactor', mapped],
      ['fork-reactor without the addon', copied],
      ['piscina with a `SharedArrayBuffer`', threads],
      ['fork-reactor with an empty table', empty],
    ].map(([title, { workersMb, totalMb, firstMs, furtherMs }]) => [
      title,
      workersMb ? mb(workersMb) : '',
      mb(totalMb),
      ms(firstMs),
      ms(furtherMs),
    ]),
  );
  const tableMb = 200e6 / 2 ** 20;
  checkTarget('the MB of eight workers with 200 MB of `shared`', mapped.workersMb);
  checkTarget('copies of `shared` in eight workers', (mapped.workersMb - empty.workersMb) / tableMb);
  checkTarget(
    'copies of `shared` in each worker, without the addon',
    (copied.workersMb - empty.workersMb) / tableMb / 8,
  );
  checkTarget(
    "a further worker's start with `shared`, against one without",
    mapped.furtherMs / empty.furtherMs,
  );
}

async function output() {
  const figures = await inTurns(
    { 'JSON Lines': { format: 'jsonLines', megabytes: 200 }, CSV: { format: 'csv', megabytes: 200 } },
    { run: (request) => measure(request, 'measure-output.js'), rounds: Math.min(ROUNDS, 3) },
  );
  printTable(
    ["One generator's output", 'Size', "Rise of the parent's peak", "Of the worker's"],
    Object.entries(figures).map(([title, each]) => [
      title,
      ...[each.outputMb, each.parentMb, each.workerMb].map(mb),
    ]),
  );
  for (const side of ['parent', 'worker']) {
    const ratios = Object.values(figures).map((each) => each[`${side}Mb`] / each.outputMb);
    checkTarget(`the ${side}'s memory for one task's output, against its size`, Math.max(...ratios));
  }
}

export const largeValues = { shared, 'large-output': output };
