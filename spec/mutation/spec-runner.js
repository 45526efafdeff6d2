// Owns one `spec-process.js`, and replaces it when a mutant has hung or killed it.
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';

/** A mutant can write or allocate without end. These allow files of 500 MB, and 4 GB of memory. */
const LIMITED = 'ulimit -f 1000000; ulimit -d 4000000; exec "$@"';
const LOAD_MS = 60_000;

export class SpecRunner {
  #sandbox;
  #child;
  #temporary;

  constructor(sandbox) {
    this.#sandbox = sandbox;
  }

  /** Starts a new process. A mutant that is given here is active while the modules load. */
  restart(mutant) {
    this.stop();
    this.#temporary = mkdtempSync(join(this.#sandbox, 'tmp-'));
    const child = spawn('sh', ['-c', LIMITED, 'sh', process.execPath, 'spec/mutation/spec-process.js'], {
      cwd: this.#sandbox,
      env: { ...process.env, TMPDIR: this.#temporary, __STRYKER_ACTIVE_MUTANT__: mutant },
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      detached: true,
    });
    this.#child = child.on('exit', () => this.#child === child && this.stop());
  }

  /** Kills the process, with the programs that its specs have started. */
  stop() {
    if (!this.#child) return;
    try {
      process.kill(-this.#child.pid, 'SIGKILL');
    } catch {
      // All have ended by themselves.
    }
    this.#child = undefined;
    rmSync(this.#temporary, { recursive: true, force: true, maxRetries: 5 });
  }

  async titlesIn(file, log) {
    return (await this.#ask({ file, log }, LOAD_MS)).titles;
  }

  /** Gives `{ end, ms }`, where `end` is 'passed', 'failed' or 'timed out'. */
  async run({ file, title }, { mutant, log, timeoutMs }) {
    // The file is loaded first, so that loading does not count towards the timeout.
    if (!(await this.titlesIn(file))) return { end: 'failed' };
    return this.#ask({ file, title, mutant, log }, timeoutMs);
  }

  #ask(request, timeoutMs) {
    if (!this.#child) this.restart();
    const child = this.#child;
    return new Promise((resolve) => {
      const settle = (answer) => {
        clearTimeout(timer);
        child.off('message', settle).off('exit', onExit);
        resolve(answer);
      };
      const onExit = () => settle({ end: 'failed' });
      const timer = setTimeout(() => {
        settle({ end: 'timed out' });
        this.stop();
      }, timeoutMs);
      child.on('message', settle).on('exit', onExit);
      child.send(request, () => {});
    });
  }
}
