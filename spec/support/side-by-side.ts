import { AsyncLocalStorage } from 'node:async_hooks';
import { watchWarnings } from './helpers.js';
import { afterSpec } from './hooks.js';

// Specs that start their own processes, and then mostly wait for them, take far less time if they overlap.
// All specs of a group run during the first of them, and the others only report their outcomes.
// Under a filter such as `-g`, they run one by one like any other spec.

const isFiltered = process.argv.some((argument) => /^(-g|-f|--grep|--fgrep)\b/.test(argument));
const WIDTH = 3;
const TIMEOUT_MS = 180_000;

/** The spec on whose behalf the current code runs, while a group is running. */
const current = new AsyncLocalStorage();

/** As `afterSpec`, but in a group it does not wait for the other specs. */
export function afterOwnSpec(cleanup) {
  const spec = current.getStore();
  if (spec && !spec.isOver) spec.cleanups.push(cleanup);
  else afterSpec(cleanup);
}

/** As `watchWarnings`, but in a group it leaves out the warnings of the other specs. */
export function watchOwnWarnings() {
  const spec = current.getStore();
  return spec ? () => new Promise((resolve) => setImmediate(resolve, spec.warnings)) : watchWarnings();
}

async function runOne(spec, isUp) {
  let timer;
  const late = new Promise((_resolve, reject) => {
    timer = setTimeout(() => reject(new Error(`It took more than ${TIMEOUT_MS} ms.`)), TIMEOUT_MS);
  });
  try {
    await Promise.race([spec.body(isUp), late]);
  } finally {
    clearTimeout(timer);
    while (spec.cleanups.length > 0) await spec.cleanups.pop()();
    spec.isOver = true;
  }
}

async function runAll(specs) {
  // This keeps the warnings from being printed, and removes the listener below afterwards.
  watchWarnings();
  process.on('warning', (warning) => {
    const owners = current.getStore() ? [current.getStore()] : specs;
    if (warning.name === 'ForkReactorWarning') for (const { warnings } of owners) warnings.push(warning);
  });
  const unstarted = [...specs];
  const startInTurn = async () => {
    for (let spec; (spec = unstarted.shift());)
      await new Promise((isUp) => (spec.outcome = current.run(spec, runOne, spec, isUp)).then(isUp, isUp));
  };
  await Promise.all(Array.from({ length: WIDTH }, startInTurn));
  await Promise.allSettled(specs.map(({ outcome }) => outcome));
  // Following contexts slows every promise down, which later specs should not pay for.
  current.disable();
}

/** Makes a group of specs. They must share no variable, and get nothing from a `beforeEach`. */
export function sideBySide() {
  const waiting = [];
  const add = (place) => (name, body) => {
    const spec = { body, cleanups: [], warnings: [] };
    waiting[place](spec);
    it(name, async () => {
      if (isFiltered) return body(() => {});
      if (!spec.outcome) await runAll(waiting.splice(0));
      await spec.outcome;
    }).timeout(isFiltered ? TIMEOUT_MS : 0);
  };
  return {
    it: add('push'),
    /** For a spec with a long wait. It starts early, and calls its argument when the wait begins, to make room for another. */
    itWaits: add('unshift'),
  };
}
