import type { RunSnapshot } from '../run/run-log.js';
import { systemClock } from '../support/clock.js';
import { printable } from '../support/preview.js';
import { print } from '../support/print.js';
import type { Screen } from './screen.js';
import { figures, labelOf, summary } from './text.js';

const PLAIN_LINE_MS = 3000;

let screen: Screen | undefined;

/** Shows a run on stderr. Gives the function that ends the display with a summary. */
export async function show(snapshot: () => RunSnapshot): Promise<(last: RunSnapshot) => void> {
  const isLive = process.stderr.isTTY && process.env.TERM !== 'dumb';
  const stop = isLive
    ? await showLive(snapshot)
    : systemClock.every(PLAIN_LINE_MS, () => printLine(plainLine(snapshot())));
  return (last) => {
    stop();
    printLine(summary(last));
  };
}

async function showLive(snapshot: () => RunSnapshot): Promise<() => void> {
  const { Screen } = await import('./screen.js');
  const shared = (screen ??= new Screen());
  shared.panels.add(snapshot);
  shared.draw();
  return () => {
    shared.panels.delete(snapshot);
    if (shared.panels.size > 0) return;
    shared.close();
    screen = undefined;
  };
}

function plainLine(snapshot: RunSnapshot): string {
  return (
    labelOf(snapshot) + figures(snapshot).join(', ') + (snapshot.note ? `. ${printable(snapshot.note)}` : '')
  );
}

function printLine(line: string): void {
  print(process.stderr, `${line}\n`);
}
