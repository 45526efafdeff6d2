import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import xterm from '@xterm/headless';
import { expect } from 'chai';
import { fixture, project, requireProgram, script, start, tempFile, until } from '../support/helpers.js';

/** Runs a program in a real pseudo-terminal, and shows its output on an emulated screen. */
function inTerminal(code, { cols = 80, rows = 24, env = {} } = {}) {
  const cwd = project({
    'main.mjs': `import { Reactor } from 'fork-reactor'; import { perform, add5 } from ${JSON.stringify(fixture('actions.js'))};\n${code}`,
  });
  const command = `stty cols ${cols} rows ${rows}; tty > tty; exec "${process.execPath}" main.mjs`;
  const colors = { CI: undefined, NO_COLOR: undefined, FORCE_COLOR: undefined, TERM: 'xterm-256color' };
  const program = start('script', ['-qefc', command, '/dev/null'], {
    cwd,
    env: { ...colors, SHELL: '/bin/sh', ...env },
  });
  const terminal = new xterm.Terminal({ cols, rows, allowProposedApi: true });
  // The program rings when it learns of a resize. A frame from before that must still meet the old width.
  program.child.stdout.on('data', (text) => {
    const [before, after] = text.split('\x07');
    terminal.write(before, () => after !== undefined && terminal.resize(cols, rows));
    if (after) terminal.write(after);
  });
  const lines = async () => {
    await new Promise((resolve) => terminal.write('', resolve));
    const { active } = terminal.buffer;
    const all = Array.from({ length: active.length }, (_, row) =>
      active.getLine(row).translateToString(true),
    );
    return all.join('\n').trimEnd().split('\n');
  };
  return {
    ...program,
    showing: (pattern) => until(async () => await lines().then((all) => pattern.test(all.join('\n')) && all)),
    final: () => program.done.then(lines),
    resize(columns) {
      cols = columns;
      execFileSync('sh', ['-c', `stty -F "$(cat tty)" cols ${columns}`], { cwd });
    },
  };
}

describe('progress: true', () => {
  let gate;
  const gated = (tasks, options = '{ parallelism: 2 }') =>
    `const wait = ['gate', ${JSON.stringify(gate)}];
     await new Reactor(${options}).runSettled({ action: perform, tasks: ${tasks}, progress: true });`;
  const open = () => writeFileSync(gate, '');

  before(function () {
    requireProgram(this, 'script');
  });
  beforeEach(() => void (gate = tempFile()));

  it('shows the bar, the figures and each worker in place, and ends in one line', async () => {
    const screen = inTerminal(gated(`[[], ['fail'], ['fail'], [], [wait], [wait]]`));
    const live = await screen.showing(/4\/6[^]*#[45][^]*#[45]/);
    expect(live).to.have.length(4);
    expect(live[0]).to.match(/^█{20}░{10} 4\/6 {2}2 failed {2}[\d.]+\/s {2}[\d.]+s left$/);
    expect(live[1]).to.match(/^ {2}worker 1 +[\d.]+s {2}#[45] \[ \[ 'gate'/);
    expect(live[3]).to.include('RangeError: failed on attempt 1');
    expect(screen.output.stdout).to.include('\x1b[32m');
    open();
    expect((await screen.final()).join('\n')).to.match(
      /^Finished 6\/6 in [\d.]+s \([\d.]+\/s\), 2 failed, at indexes 1:2\n {2}2 × RangeError: failed on attempt 1 \(such as task [12]: \[ 'fail' \]\)$/,
    );
  });

  it('shows a count where the total is unknown, and no colour under NO_COLOR', async () => {
    const tasks = `(async function* () { yield ['fail']; await new Promise(() => setInterval(() => {}, 1000)); })()`;
    const screen = inTerminal(gated(tasks), { env: { NO_COLOR: '1' } });
    expect((await screen.showing(/1 done/))[0]).to.match(/^1 done {2}1 failed {2}[\d.]+\/s$/);
    expect(screen.output.stdout.split('\x1b').filter((part) => /^\[[\d;]*m/.test(part))).to.eql([]);
    screen.child.stdin.write('\x03');
    await screen.done;
  });

  it('puts what workers and the program print above it, whole', async () => {
    const screen = inTerminal(`console.log('before');
      const tasks = Array.from({ length: 60 }, (_, n) => [['block', 15], ['print', 'worker line ' + n], 'say']);
      const onMessage = (_, n) => { process.stdout.write('own '); console.log('line ' + n); };
      await new Reactor({ parallelism: 2 }).run({ action: perform, tasks, progress: true, onMessage });
      console.log(Object.hasOwn(process.stdout, 'write'), process.stderr.listenerCount('resize'));`);
    const lines = await screen.final();
    expect(lines).to.have.length(123);
    expect(new Set(lines.filter((line) => /^(worker|own) line \d+$/.test(line))).size).to.equal(120);
    expect([lines[0], lines.at(-1)]).to.eql(['before', 'false 0']);
  });

  it('shows an unfinished line when the program exits', async () => {
    const screen = inTerminal(
      `process.stdin.on('data', () => { process.stderr.write('last words'); process.exit(1); }); ${gated('[[wait]]')}`,
    );
    await screen.showing(/worker 1/);
    screen.child.stdin.write('\n');
    expect((await screen.final()).at(-1)).to.equal('last words');
  });

  it('fits a narrow, short window', async () => {
    const screen = inTerminal(gated('Array(5).fill([wait])', '{ parallelism: 5 }'), { cols: 24, rows: 4 });
    const live = await screen.showing(/and 4 more workers/);
    expect(live).to.have.length(3);
    expect(live[0]).to.match(/^0\/5 {2}0 failed/);
    open();
    expect((await screen.final()).join('')).to.match(/^Finished 5\/5.*0 failed$/);
  });

  it('follows a resize', async () => {
    const screen = inTerminal(
      `process.stderr.on('resize', () => process.getBuiltinModule('fs').writeSync(1, '\\x07'));
      console.log('kept'); ${gated('[[wait]]')}`,
      { cols: 100 },
    );
    await screen.showing(/worker 1.*file/);
    screen.resize(40);
    await screen.showing(/^kept\n░{5,20} 0\/1.*\n {2}worker 1.*$/);
    open();
    expect((await screen.final()).join('\n')).to.match(/^kept\nFinished/);
  });

  it('shows control characters in a task or an error, and obeys none', async () => {
    const screen = inTerminal(`const tasks = ['\\x1b[2J\\x9b1m', '\\x1b]0;title\\x07\\r'];
      const action = async (task, { index }) => { if (index) for (;;); throw new Error(task); };
      await new Reactor({ parallelism: 2 }).runSettled({ action, tasks, progress: true });`);
    const live = (await screen.showing(/#1[^]*Error/)).join('\n');
    expect(live).to.include('\\x1b]0;title\\x07\\x0d').and.include('Error: \\x1b[2J\\x9b1m');
    screen.child.stdin.write('\x03');
    await screen.done;
  });

  for (const [name, job, summary, interrupt] of [
    ['an error', `tasks: [[['sleep', 300], 'fail']]`, /^Stopped at 1\/1 .*\n {2}1 × RangeError.*$/],
    [
      'an abort',
      `tasks: [['aborted']], signal: AbortSignal.timeout(600)`,
      /^Stopped at [01]\/1 .*, 0 failed$/,
    ],
    ['Ctrl-C', `tasks: [['spin']]`, undefined, '\x03'],
  ]) {
    it(`leaves the cursor visible after ${name}`, async () => {
      const screen = inTerminal(
        `await new Reactor().run({ action: perform, progress: true, ${job} }).catch(() => {});`,
      );
      if (interrupt) await screen.showing(/worker 1/).then(() => screen.child.stdin.write(interrupt));
      const lines = await screen.final();
      expect(screen.output.stdout).to.not.include('\x1b[?25l');
      if (!interrupt) expect(lines.join('\n')).to.match(summary);
    });
  }

  it('names the commonest causes in its summary, each with a count and one task', async () => {
    const { stderr } = await script(`const action = (n) => {
        if (n < 5) throw new TypeError('row ' + n + ' of "file-' + n + '" has no price');
        if (n < 8) process.exit(3);
        if (n < 10) throw new RangeError('too far');
        throw new Error('rare');
      };
      await new Reactor({ parallelism: 1 }).runSettled({ action, tasks: [...Array(11).keys()], progress: true });`)
      .done;
    const [head, ...causes] = stderr.trimEnd().split('\n').slice(-5);
    expect(head).to.match(/11 failed, at indexes 0:10$/);
    expect(causes).to.eql([
      '  5 × TypeError: row 0 of "file-0" has no price (such as task 0: 0)',
      '  3 × WorkerCrashError: its worker exited with code 3 (such as task 5: 5)',
      '  2 × RangeError: too far (such as task 8: 8)',
      '  1 for other reasons',
    ]);
  });

  it('shows each run under its name, and says while workers are loading', async () => {
    const [module, second] = [tempFile('slow.mjs'), tempFile()];
    const waitFor = (path) => `while (!process.getBuiltinModule('fs').existsSync(${JSON.stringify(path)}));`;
    writeFileSync(module, `${waitFor(gate)} export default (n) => { ${waitFor(second)} }`);
    const screen = inTerminal(`const reactor = new Reactor({ parallelism: 2 });
      const run = (name) => reactor.run({ name, action: ${JSON.stringify(module)}, tasks: [0], progress: true });
      await Promise.all([run('small'), run('large\\x07')]);`);
    await screen.showing(/^small: ░+ 0\/1 .*workers are loading\nlarge\\x07: ░+ 0\/1 .*workers are loading$/);
    open();
    await screen.showing(/^small: .*\/s\n {2}worker.*\nlarge.*\/s\n {2}worker/);
    writeFileSync(second, '');
    expect((await screen.final()).sort().join('\n')).to.match(
      /^large\\x07: Finished 1\/1.*\nsmall: Finished 1\/1.*$/,
    );
  });

  it('has a bar for a file before its total is known, and names a failed record by its line', async () => {
    const input = tempFile('many.txt');
    writeFileSync(input, `${'x'.repeat(99)}\n`.repeat(20_000));
    const screen = inTerminal(
      `import { lines } from 'fork-reactor/files';
      const action = (_line, { index, shared }) => {
        while (index === 3 && !process.getBuiltinModule('fs').existsSync(shared));
        if (index === 1) throw new Error('bad');
      };
      const job = { action, tasks: lines(${JSON.stringify(input)}), shared: ${JSON.stringify(gate)}, progress: true };
      await new Reactor({ parallelism: 1 }).runSettled(job);`,
      { cols: 160 },
    );
    await screen.showing(/^░+ 3 done .* left/);
    open();
    expect((await screen.final()).at(-1)).to.equal(`  1 × Error: bad (task 1: ${input}:2)`);
  });

  it('says how many results were restored, and from where', async () => {
    const code = `const job = { action: add5, tasks: [1, 2, 3, 4], checkpoint: 'out/job.checkpoint' };
      await new Reactor().run(job);
      await new Reactor().run({ ...job, progress: true });`;
    expect((await inTerminal(code, { cols: 120 }).final()).join()).to.match(
      /^Finished 4\/4 .*, 4 restored from out\/job.checkpoint, 0 failed$/,
    );
  });

  it('lets workers print in colour when the parent would, and not in a pipe', async () => {
    const code = `await new Reactor().run({ action: () => console.log(42), tasks: [0] });`;
    expect((await inTerminal(code).done).stdout).to.include('\x1b[33m42');
    expect((await inTerminal(code, { env: { NO_COLOR: '1' } }).done).stdout).to.equal('42\r\n');
    expect((await script(code, { env: { FORCE_COLOR: undefined } }).done).stdout).to.equal('42\n');
  });

  it('writes plain lines under TERM=dumb', async () => {
    const screen = inTerminal(gated(`[[['sleep', 300]]]`), { env: { TERM: 'dumb' } });
    expect((await screen.done).stdout)
      .to.match(/Finished 1\/1/)
      .and.not.include('\x1b');
  });

  it('writes a plain line every few seconds to a pipe, and nothing to stdout', async () => {
    const program = script(`const { perform } = actions; ${gated(`[['fail'], [wait]]`)}`);
    await until(() => program.output.stderr.includes('1/2'));
    open();
    const { stdout, stderr } = await program.done;
    expect(stdout).to.equal('');
    expect(stderr)
      .to.match(
        /^([^\n]*\n)*1\/2, 1 failed, [\d.]+\/s, [\d.]+s left\nFinished 2\/2 .*, 1 failed, at index 0\n {2}1 × RangeError.*\n$/,
      )
      .and.not.include('\x1b');
  });
});
