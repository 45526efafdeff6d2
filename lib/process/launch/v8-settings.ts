/**
 * Each worker optimises the same code again, on background threads. When every core has a worker, those threads
 * take their time from the tasks, and a large tool has thousands of functions that are only lukewarm. These
 * settings make V8 wait until a function is really hot. Before Maglev, they also have it inline less, which makes
 * each compilation cheaper. `npm run tune` measures them again.
 *
 * The collector is left alone: a larger heap gains a few percent for much memory, and fewer threads gain nothing.
 * Collecting between tasks loses, since V8 then drops the code that was optimised for the dead objects' shapes.
 *
 * V8 renames its flags freely, so a version that is not listed gets none.
 */
const SETTINGS: Record<string, Record<string, number>> = {
  // Node 20
  '11.3': { 'interrupt-budget': 1_000_000, 'max-inlined-bytecode-size-cumulative': 200 },
  // Node 22
  '12.4': { 'invocation-count-for-turbofan': 20_000, 'max-inlined-bytecode-size-cumulative': 200 },
  // Node 24
  '13.6': { 'invocation-count-for-turbofan': 100_000, 'invocation-count-for-maglev': 1500 },
  // Node 26
  '14.6': { 'invocation-count-for-turbofan': 30_000 },
};

/** The flags for a worker that is started with `execArgv`, less those that the user has set there. */
export function v8SettingsFor(
  execArgv: readonly string[],
  { v8, bun, deno }: NodeJS.Dict<string> = process.versions,
): string[] {
  const given = execArgv.map((flag) => flag.replace(/^-+|=.*/g, '').replace(/_/g, '-'));
  if (bun || deno || given.includes('freeze-flags-after-init')) return [];
  return Object.entries(SETTINGS[v8?.split('.', 2).join('.') ?? ''] ?? {})
    .filter(([name]) => !given.includes(name))
    .map(([name, value]) => `--${name}=${value}`);
}
