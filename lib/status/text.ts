import { inspect } from 'node:util';
import type { IndexSet } from '../index-set.js';
import { clip, type RunSnapshot } from '../run/run-log.js';

/** Spells out control characters, and those that turn the direction of text, so that none is obeyed. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) => {
    const code = character.charCodeAt(0);
    return code === 10 ? '\\n' : `\\${code < 256 ? 'x' : 'u'}${code.toString(16).padStart(2, '0')}`;
  });
}

export function preview(task: unknown): string {
  try {
    const options = {
      depth: 1,
      maxArrayLength: 8,
      maxStringLength: 200,
      breakLength: Infinity,
      compact: true,
    };
    return printable(clip(typeof task === 'string' ? task : inspect(task, options), 300));
  } catch {
    return '?';
  }
}

/** Without `toLocaleString`, whose first call takes many milliseconds. */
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
export function figures({ state, progress }: RunSnapshot): string[] {
  if (state === 'paused') return [done(progress), `${count(progress.failed)} failed`, 'paused'];
  const left = progress.etaMs === undefined ? [] : [`${duration(progress.etaMs)} left`];
  return [done(progress), `${count(progress.failed)} failed`, rate(progress), ...left];
}

/** Cuts at a comma, so that what is left can still be given to `only`. */
export function clipIndexes(indexes: IndexSet, length: number): { text: string; isWhole: boolean } {
  const text = indexes.toString();
  const isWhole = text.length <= length;
  return { text: isWhole ? text : text.slice(0, text.lastIndexOf(',', length)), isWhole };
}

const SUMMARY_CAUSES = 3;

/** One line, and one more for each of the commonest causes of failure. */
export function summary({ state, progress, causes }: RunSnapshot): string {
  const { failed } = progress;
  const head = `${state === 'finished' ? 'Finished' : 'Stopped at'} ${done(progress)}`;
  const indexes = clipIndexes(progress.failedIndexes, 500);
  const shown = indexes.isWhole ? indexes.text : `${indexes.text} and more`;
  const where = failed > 0 ? `, at ${failed === 1 ? 'index' : 'indexes'} ${shown}` : '';
  const listed = causes.slice(0, SUMMARY_CAUSES);
  const otherCount = listed.reduce((left, cause) => left - cause.count, failed);
  return [
    `${head} in ${duration(progress.elapsedMs)} (${rate(progress)}), ${count(failed)} failed${where}`,
    ...listed.map(
      ({ count: n, index, text }) =>
        `  ${count(n)} × ${printable(clip(text, 160))} (${n > 1 ? 'such as ' : ''}task ${index})`,
    ),
    ...(otherCount > 0 ? [`  ${count(otherCount)} for other reasons`] : []),
  ].join('\n');
}
