/** Names from other pools, and what they are called here. */
const SYNONYMS: [RegExp, string[]][] = [
  [/^(concurrency|parallelism|size|(max|num)?(workers|threads|processes))$/, ['parallelism', 'size']],
  [/^(task|result)?timeout/, ['resultTimeoutMs', 'timeoutMs']],
  [/^(bail|failfast)$/, ['stopOnError']],
  [/^(attempts|maxretries)$/, ['retries']],
  [/^(fn|func|function|handler)$/, ['action']],
  [/^(items|inputs?|data)$/, ['tasks']],
  [/^abortsignal$/, ['signal']],
  [/^keyprefix$/, ['prefix']],
  [/^(out(put)?|dest(ination)?)$/, ['to']],
  [/^(sep(arator)?)$/, ['delimiter']],
  [/^(skip(rows)?|fromline)$/, ['skipLines']],
];

/** Where each of the library's own options is given. */
const HOMES: [names: string, home: string][] = [
  ['stopOnError resultTimeoutMs retries retryDelayMs retryIf pool', 'in new Reactor({ ... })'],
  ['parallelism', 'in new Reactor({ ... }), or in startHost({ ... })'],
  [
    'gracePeriodMs startTimeoutMs maxHeapMb maxMemoryMb maxTasksPerWorker recycleAboveMb recycleOnError execArgv env cwd',
    'where the workers are made: in new Reactor({ ... }), new Pool({ ... }) or startHost({ ... })',
  ],
  [
    'action tasks only checkpoint key redoOnCodeChange maxFailures total name progress onProgress onTaskError onMessage onOutput',
    'in the job: reactor.run({ ... })',
  ],
  ['shared', 'in the job, or for single calls in new Pool({ ... })'],
  ['signal', 'in the job, or in the options of a single call'],
  [
    'correlateTasksToResults',
    'in the job of reactor.run. The outcomes of runSettled and stream have their task anyway',
  ],
  ['ordered', 'in the job of reactor.stream or reactor.results'],
  ['to', 'in the job of reactor.write'],
  ['rejects', 'in the job of reactor.write. Every method tells "onTaskError" of each failed task'],
  ['initial add merge', 'in the job of reactor.reduce'],
  ['by maxFileMb', 'in partitioned(folder, file, { ... })'],
  [
    'delimiter header columns quote escape comment trim unevenRows bom escapeFormulas',
    'in csv(where, { ... })',
  ],
  ['encoding skipLines maxRecordMb', 'in the options of lines, jsonLines or csv'],
  ['priority', 'in the options of a single call: pool.run(action, task, { ... })'],
  ['timeoutMs', 'in the options of a single call. For a run, give "resultTimeoutMs" to new Reactor({ ... })'],
  ['size', 'in new Pool({ ... })'],
  ['lostHostRetries', 'in new BullMQPool({ ... })'],
  ['connection queue prefix actions', 'in new BullMQPool({ ... }) and startHost({ ... })'],
  ['onError', 'in startHost({ ... }). For the failures of tasks, give "onTaskError" in the job'],
];

/** What to do about an option that is not among the `known` ones. */
export function suggest(name: string, known: string[]): string {
  const plain = (text: string): string => text.toLowerCase().replace(/[^a-z]/g, '');
  const typed = plain(name);
  const synonym = SYNONYMS.flatMap(([pattern, names]) => (pattern.test(typed) ? names : [])).find((n) =>
    known.includes(n),
  );
  const home = HOMES.find(([names]) => names.split(' ').includes(name))?.[1];
  if (home && !synonym) return `It belongs ${home}.`;
  const likely =
    known.find((option) => distance(typed, plain(option)) <= Math.min(2, typed.length / 4)) ??
    synonym ??
    known.find((option) => typed.length > 3 && plain(option).includes(typed));
  if (!likely) return `Its options are: ${known.join(', ')}.`;
  return `Did you mean "${likely}"${likely.endsWith('Ms') ? ', which is in milliseconds' : ''}?`;
}

/** The number of single-letter edits between two words. */
function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    let [diagonal, left] = [i, i + 1];
    row = row.map((above, j) => {
      if (j > 0) left = Math.min(above + 1, left + 1, diagonal + (a[i] === b[j - 1] ? 0 : 1));
      diagonal = above;
      return left;
    });
  }
  return row[b.length] ?? 0;
}
