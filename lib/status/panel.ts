import type { RunSnapshot } from '../run/run-log.js';
import { preview, printable } from '../support/preview.js';
import { count, duration, figures, labelOf } from './text.js';

export interface Space {
  columns: number;
  rows: number;
  hasColor: boolean;
}

/** The lines that show one run, at most `rows` of them. The screen cuts off what is too wide. */
export function drawPanel(snapshot: RunSnapshot, { columns, rows, hasColor }: Space): string[] {
  const paint = (code: number, text: string): string =>
    hasColor && text ? `\x1b[${code}m${text}\x1b[39m` : text;
  const {
    share,
    progress: { failed },
  } = snapshot;
  const label = labelOf(snapshot);
  const width = columns - label.length;

  const parts = figures(snapshot);
  while (parts.length > 1 && parts.join('  ').length > width) parts.pop();
  const barWidth = share !== undefined ? Math.min(30, width - parts.join('  ').length - 1) : 0;
  const filled = Math.floor(barWidth * (share ?? 0));
  const bar =
    barWidth < 5 ? '' : `${paint(32, '█'.repeat(filled))}${paint(90, '░'.repeat(barWidth - filled))} `;
  const headline =
    label + bar + parts.map((part, place) => (place === 1 && failed ? paint(31, part) : part)).join('  ');

  const latest = snapshot.failures.at(-1);
  const failure = latest && rows > 2 ? [paint(31, `  ${printable(latest.message)}`)] : [];
  const note = snapshot.note && rows > 3 ? [`  ${printable(snapshot.note)}`] : [];
  const room = rows - 1 - failure.length - note.length;
  let { workers } = snapshot;
  const isCrowded = workers.length > room;
  // If not all fit, those that may be stuck matter most.
  if (isCrowded)
    workers = workers.toSorted((a, b) => b.runningMs - a.runningMs).slice(0, Math.max(0, room - 1));
  const lines = workers.map(({ host, workerId, runningMs, index, task }) => {
    const name = host === undefined ? `worker ${workerId}` : `${printable(host)} worker ${workerId}`;
    return `  ${name} ${duration(runningMs).padStart(6)}  #${index} ${preview(task)}`;
  });
  if (isCrowded && room > 0)
    lines.push(`  and ${count(snapshot.workers.length - workers.length)} more workers`);
  return [headline, ...note, ...lines, ...failure];
}
