// Mocha loads this for the first run, which finds out how long each spec takes and which mutants it reaches.
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import './coverage.cjs';

let count = 0;

export const mochaHooks = {
  beforeEach() {
    process.env.MUTATION_LOG = join(process.cwd(), `logs/${count++}`);
    globalThis.__stryker__.startLog(process.env.MUTATION_LOG);
  },
  afterEach() {
    const { file, duration, state } = this.currentTest;
    const spec = {
      file,
      title: this.currentTest.fullTitle(),
      ms: duration,
      state,
      log: process.env.MUTATION_LOG,
    };
    appendFileSync('logs/specs', `${JSON.stringify(spec)}\n`);
  },
};
