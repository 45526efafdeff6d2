import { createHash } from 'node:crypto';

const STYLE = `
:root { color-scheme: light dark; --dim: #8889; --good: #2a8a57; --bad: #d2453d; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; margin: 0; } h2 { font-size: 1.05rem; margin: 1.5rem 0 .4rem; }
progress { width: 100%; height: 1.2rem; accent-color: var(--good); }
.chart { display: grid; grid-template-columns: auto 1fr; gap: .2rem .5rem; margin: .8rem 0; font-size: .8rem; }
.chart div { display: flex; justify-content: space-between; opacity: .75; }
.chart .y { flex-direction: column; text-align: right; line-height: 1; } .chart .x { grid-column: 2; }
svg { width: 100%; height: 7rem; border: solid var(--dim); border-width: 0 0 1px 1px; overflow: visible; }
polyline, line { fill: none; stroke: var(--good); stroke-width: 2; vector-effect: non-scaling-stroke; }
line { stroke: var(--dim); stroke-width: .5; } h3 { font-size: .95rem; margin: 1rem 0 0; }
td { overflow-wrap: anywhere; } th, td:last-child { white-space: nowrap; } .paused progress { accent-color: #c98a1b; }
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
let hasEnded = false;

function row(tag, cells) {
  const tr = make('tr');
  tr.append(...cells.map((cell) => make(tag, cell)));
  return tr;
}

function fill(part, head, rows) {
  part.hidden = rows.length === 0;
  part.querySelector('table').replaceChildren(row('th', head), ...rows.map((cells) => row('td', cells)));
}

function drawChart(chart, history) {
  const end = history.at(-1)[0] || 1;
  const steps = history.slice(1).map(([at, done], i) => [history[i][0], at, (1000 * (done - history[i][1])) / (at - history[i][0] || 1)]);
  const peak = Math.max(...steps.map(([, , rate]) => rate)) || 1;
  const unit = 10 ** Math.floor(Math.log10(peak));
  const top = 2 * unit * Math.ceil(peak / unit / 2);
  const points = steps.flatMap(([from, to, rate]) => [from, to].map((at) => (100 * at) / end + ',' + (100 - (100 * rate) / top)));
  const label = (axis, texts) => chart.querySelector(axis).replaceChildren(...texts.map((text) => make('span', text)));
  const scale = (n) => n.toLocaleString('en-US', { maximumSignificantDigits: 3 }) + '/s';
  chart.querySelector('polyline').setAttribute('points', points.join(' '));
  label('.y', [top, top / 2, 0].map(scale));
  label('.x', ['start', time(end / 2), time(end)]);
}

function drawRun({ id, name, state, share, hindrance, progress: p, workers, failures, causes, history }) {
  if (!sections.has(id)) {
    sections.set(id, byId('run').content.firstElementChild.cloneNode(true));
    byId('runs').prepend(sections.get(id));
  }
  const [title, bar, figures, chart, busy, slowest, grouped, latest] = sections.get(id).children;
  const done = p.succeeded + p.failed;
  sections.get(id).className = state;
  title.textContent = (name ?? 'Run ' + id) + ': ' + state;
  bar.hidden = share === null && p.total === null && state !== 'running';
  if (share !== null || p.total !== null) bar.value = share ?? 1;
  else bar.removeAttribute('value');
  figures.textContent = [
    count(done) + (p.total === null ? '' : ' of ' + count(p.total)) + ' done',
    ...(p.restored > 0 ? [count(p.restored) + ' restored'] : []),
    count(p.failed) + ' failed',
    count(p.tasksPerSecond) + ' tasks/s',
    time(p.elapsedMs) + ' elapsed',
    ...(state === 'running' && p.etaMs !== null ? [time(p.etaMs) + ' left'] : []),
    ...(hindrance?.kind === 'loading' ? ['workers are loading'] : []),
    ...(hindrance?.kind === 'memory' ? ['only ' + hindrance.workerCount + ' of the workers, for lack of memory'] : []),
  ].join(' · ');
  drawChart(chart, history);
  fill(busy, ['Worker', 'Process', 'Memory', 'Task', 'For'], workers.map((w) =>
    [(w.host ? w.host + ' ' : '') + w.workerId, w.pid, w.memoryMb === null ? '' : count(w.memoryMb) + ' MB', '#' + w.index, time(w.runningMs)]));
  slowest.hidden = p.slowest.length === 0;
  slowest.querySelector('p').textContent = p.slowest.map(({ index, file, durationMs: ms }) =>
    ('#' + index + (file ? ' ' + file : '') + ' (' + (ms < 1000 ? count(ms) + ' ms' : time(ms)) + ')').replaceAll(' ', '\\u00a0')).join(', ');
  fill(grouped, ['Count', 'Cause', 'First'], causes.map((cause) => [count(cause.count), cause.text, '#' + cause.index]));
  grouped.querySelector('p').textContent = 'Failed indexes: ' + p.failedIndexes + (p.hasMoreFailedIndexes ? ' and more' : '');
  latest.hidden = failures.length === 0;
  const list = latest.querySelector('div');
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

async function update() {
  const state = byId('state');
  try {
    const url = location.origin + location.pathname.replace(/\\/?$/, '/status.json');
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) });
    const { runs, statistics: s } = await response.json();
    hasEnded = runs.length > 0 && runs.every((run) => run.state === 'finished' || run.state === 'stopped');
    runs.forEach(drawRun);
    for (const [id, section] of sections) if (!runs.some((run) => run.id === id) && sections.delete(id)) section.remove();
    state.className = '';
    state.textContent = hasEnded ? 'The job has ended.' : runs.length === 0 ? 'No run has started yet.'
      : runs.some((run) => run.state === 'paused') ? 'Paused. No task starts until the job is resumed.'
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
<div id="runs"></div>
<template id="run"><section>
<h2></h2><progress></progress><p></p>
<div class="chart"><div class="y"></div>
<svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="Tasks a second since the start"><line x2="100"/><line y1="50" x2="100" y2="50"/><polyline/></svg>
<div class="x"></div></div>
<div><h3>Workers</h3><table></table></div>
<div><h3>Slowest tasks</h3><p></p></div>
<div><h3>Failures by cause</h3><table></table><p></p></div>
<div><h3>Latest failures</h3><div></div></div>
</section></template>
<script>${SCRIPT}</script>
</html>
`;

const allow = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

export const PAGE_POLICY = `default-src 'none'; connect-src 'self'; img-src data:; style-src ${allow(STYLE)}; script-src ${allow(SCRIPT)}`;
