// Which specs each mutant has met, and whether one caught it. With a file, a later run tries only what is new.
import { appendFileSync, existsSync, readFileSync } from 'node:fs';

export const linesOf = (file) =>
  existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];

export class Memory {
  #file;
  #byMutant = new Map();

  constructor(file) {
    this.#file = file;
    for (const line of file ? linesOf(file) : []) this.#keep(JSON.parse(line));
  }

  /** Gives `{ passed, caughtBy, end }`: the titles that passed, and the one that did not with how it ended. */
  of({ key }) {
    return this.#byMutant.get(key) ?? { passed: [] };
  }

  add({ key }, trial) {
    this.#keep({ key, ...trial });
    if (this.#file) appendFileSync(this.#file, `${JSON.stringify({ key, ...trial })}\n`);
  }

  #keep(trial) {
    this.#byMutant.set(trial.key, { ...trial, passed: [...this.of(trial).passed, ...trial.passed] });
  }
}
