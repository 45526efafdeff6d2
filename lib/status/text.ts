import { sep } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import type { IndexSet } from '../index-set.js';
import type { RunSnapshot } from '../run/run-log.js';
import { clip, printable } from '../support/preview.js';

/** Puts commas between thousands. It avoids `toLocaleString`, whose first call takes many milliseconds. */
export function count(value: number): string {
  return String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function duration(ms: number): string {
  if (ms < 59_950) return `${(ms / 1000).toFixed(1)}s`;
  const seconds = Math.round(ms / 1000);
  const two = (value: number): string => String(Math.floor(value) % 60).padStart(2, '0');
  return seconds < 3600
    ? `${Math.floor(seconds / 60)}m${two(seconds)}s`
    : `${Math.floor(seconds / 3600)}h${two(seconds / 60)}m`;
}

function done({ succeeded, failed, total }: RunSnapshot['progress']): string {
  return total === undefined
    ? `${count(succeeded + failed)} done`
    : `${count(succeeded + failed)}/${count(total)}`;
}

function rate({ tasksPerSecond }: RunSnapshot['progress']): string {
  return `${tasksPerSecond < 10 ? tasksPerSecond.toPrecision(2) : count(tasksPerSecond)}/s`;
}

/** The figures of a run, the most wanted first. */
export function figures({ state, progress, bottleneck }: RunSnapshot): string[] {
  const head = [done(progress), `${count(progress.failed)} failed`];
  if (state === 'paused') return [...head, 'paused'];
  if (bottleneck?.kind === 'loading') return [...head, 'workers are loading'];
  const left = progress.etaMs === undefined ? [] : [`${duration(progress.etaMs)} left`];
  const short = bottleneck
    ? [`${bottleneck.workerCount} worker${bottleneck.workerCount === 1 ? '' : 's'} for lack of memory`]
    : [];
  return [...head, rate(progress), ...left, ...short];
}

/** What begins each line about a run that has a name. */
export function labelOf({ name }: RunSnapshot): string {
  return name === undefined ? '' : `${printable(clip(name, 40))}: `;
}

/** Cuts at a comma, so that what is left can still be given to `only`. */
export function clipIndexes(indexes: IndexSet, length: number): { text: string; isWhole: boolean } {
  const text = indexes.toString();
  const isWhole = text.length <= length;
  return { text: isWhole ? text : text.slice(0, text.lastIndexOf(',', length)), isWhole };
}

const SUMMARY_CAUSES = 3;

function nearestPath(path: string): string {
  const folder = `${orUndefined(() => process.cwd())}${sep}`;
  return path.startsWith(folder) ? path.slice(folder.length) : path;
}

/** One line, and one more for each of the commonest causes of failure. */
export function summary(snapshot: RunSnapshot): string {
  const { state, progress, causes, checkpoint = '', note } = snapshot;
  const { failed, restored } = progress;
  const earlier =
    restored > 0 ? `, ${count(restored)} restored from ${printable(nearestPath(checkpoint))}` : '';
  const head = `${labelOf(snapshot)}${state === 'finished' ? 'Finished' : 'Stopped at'} ${done(progress)}`;
  const indexes = clipIndexes(progress.failedIndexes, 500);
  const shown = indexes.isWhole ? indexes.text : `${indexes.text} and more`;
  const where = shown ? `, at ${failed === 1 ? 'index' : 'indexes'} ${shown}` : '';
  const listed = causes.slice(0, SUMMARY_CAUSES);
  const ownCount = progress.failedIndexes.size;
  const otherCount = listed.reduce((left, cause) => left - cause.count, ownCount);
  return [
    `${head} in ${duration(progress.elapsedMs)} (${rate(progress)})${earlier}, ${count(failed)} failed${where}`,
    ...(note ? [`  ${printable(note)}`] : []),
    ...listed.map(
      ({ count: n, index, task, text }) =>
        `  ${count(n)} × ${printable(clip(text, 160))} (${n > 1 ? 'such as ' : ''}task ${index}: ${clip(task, 80)})`,
    ),
    ...(otherCount > 0 ? [`  ${count(otherCount)} for other reasons`] : []),
    ...(failed > ownCount ? [`  ${count(failed - ownCount)} in an earlier run`] : []),
  ].join('\n');
}
