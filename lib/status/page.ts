import { createHash } from 'node:crypto';

const STYLE = `
:root { color-scheme: light dark; --dim: #8889; --good: #2a8a57; --bad: #d2453d; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; margin: 0; } h2 { font-size: 1.05rem; margin: 1.5rem 0 .4rem; }
progress { width: 100%; height: 1.2rem; accent-color: var(--good); }
svg { width: 100%; height: 6rem; border-bottom: 1px solid var(--dim); overflow: visible; }
polyline { fill: none; stroke: var(--good); stroke-width: 2; vector-effect: non-scaling-stroke; }
table { border-collapse: collapse; width: 100%; margin: .5rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .15rem .5rem .15rem 0; border-bottom: 1px solid var(--dim); }
p { margin: .3rem 0; } p, summary, pre { overflow-wrap: anywhere; white-space: pre-wrap; }
summary { cursor: pointer; } summary, .bad { color: var(--bad); } pre { font-size: .8rem; margin: .3rem 1rem; }
`;

// It builds every node with textContent, so that users' text stays text.
const SCRIPT = `
const byId = (id) => document.getElementById(id);
const make = (tag, text) => Object.assign(document.createElement(tag), { textContent: text ?? '' });
const count = (n) => n.toLocaleString('en-US', { maximumFractionDigits: n < 10 ? 1 : 0 });
const time = (ms, s = Math.round(ms / 1000)) =>
  s < 60 ? (ms / 1000).toFixed(1) + ' s' : s < 3600 ? Math.floor(s / 60) + ' min ' + (s % 60) + ' s'
    : Math.floor(s / 3600) + ' h ' + (Math.floor(s / 60) % 60) + ' min';
const sections = new Map();
const rates = [];
let last;
let hasEnded = false;

function row(tag, cells) {
  const tr = make('tr');
  tr.append(...cells.map((cell) => make(tag, cell)));
  return tr;
}

function drawRun({ id, state, progress: p, workers, failures }) {
  if (!sections.has(id)) {
    const section = make('section');
    section.append(...['h2', 'progress', 'p', 'p', 'table', 'div'].map((tag) => make(tag)));
    sections.set(id, section);
    byId('runs').prepend(section);
  }
  const [title, bar, figures, indexes, table, list] = sections.get(id).children;
  const done = p.succeeded + p.failed;
  title.textContent = 'Run ' + id + ': ' + state;
  bar.hidden = p.total === null && state !== 'running';
  if (p.total !== null) bar.value = p.total ? done / p.total : 1;
  figures.textContent = [
    count(done) + (p.total === null ? '' : ' of ' + count(p.total)) + ' done',
    count(p.failed) + ' failed',
    count(p.tasksPerSecond) + ' tasks/s',
    time(p.elapsedMs) + ' elapsed',
    ...(state === 'running' && p.etaMs !== null ? [time(p.etaMs) + ' left'] : []),
  ].join(' · ');
  indexes.textContent = p.failed ? 'Failed indexes: ' + p.failedIndexes + (p.hasMoreFailedIndexes ? ' and more' : '') : '';
  table.replaceChildren(
    ...(workers.length ? [row('th', ['Worker', 'Process', 'Task', 'Running for'])] : []),
    ...workers.map((w) => row('td', [(w.host ? w.host + ' ' : '') + w.workerId, w.pid, '#' + w.index, time(w.runningMs)])),
  );
  // Failures that are shown already stay as they are, so that an opened one does not close.
  const shown = new Map([...list.children].map((node) => [node.dataset.index, node]));
  for (const { index, message, stack } of failures) {
    if (shown.delete(String(index))) continue;
    const details = make('details');
    details.dataset.index = index;
    details.append(make('summary', message), make('pre', stack));
    list.prepend(details);
  }
  for (const node of shown.values()) node.remove();
}

function drawRate(runs) {
  const now = { at: performance.now(), done: new Map(runs.map((r) => [r.id, r.progress.succeeded + r.progress.failed])) };
  const gained = last ? [...now.done].reduce((sum, [id, done]) => sum + done - (last.done.get(id) ?? 0), 0) : 0;
  if (last && (gained > 0 || !hasEnded) && rates.push((1000 * gained) / (now.at - last.at)) > 600) rates.shift();
  last = now;
  if (rates.length === 0) return;
  const peak = Math.max(...rates);
  const points = rates.map((rate, i) => (100 * i) / Math.max(rates.length - 1, 1) + ',' + (100 - (100 * rate) / (peak || 1)));
  byId('line').setAttribute('points', points.join(' '));
  byId('rate').textContent = count(rates.at(-1)) + ' tasks/s in the last second, ' + count(peak) + ' at most';
}

async function update() {
  const state = byId('state');
  try {
    const url = location.origin + location.pathname.replace(/\\/?$/, '/status.json');
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) });
    const { runs, statistics: s } = await response.json();
    hasEnded = runs.length > 0 && runs.every((run) => run.state !== 'running');
    runs.forEach(drawRun);
    for (const [id, section] of sections) if (!runs.some((run) => run.id === id) && sections.delete(id)) section.remove();
    drawRate(runs);
    state.className = '';
    state.textContent = hasEnded ? 'The job has ended.' : runs.length === 0 ? 'No run has started yet.'
      : 'Running: ' + s.busyWorkerCount + ' busy and ' + s.idleWorkerCount + ' idle workers.';
  } catch {
    state.className = hasEnded ? '' : 'bad';
    state.textContent = hasEnded ? 'The job has ended, and cannot be reached any more.'
      : 'The job cannot be reached. This is what it last reported.';
  }
  setTimeout(update, 1000);
}
update();
`;

export const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>fork-reactor status</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<h1>fork-reactor</h1>
<p id="state" role="status">Connecting…</p>
<h2>Throughput</h2>
<svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="Tasks a second over time"><polyline id="line"/></svg>
<p id="rate"></p>
<div id="runs"></div>
<script>${SCRIPT}</script>
</html>
`;

const allow = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

export const PAGE_POLICY = `default-src 'none'; connect-src 'self'; img-src data:; style-src ${allow(STYLE)}; script-src ${allow(SCRIPT)}`;
