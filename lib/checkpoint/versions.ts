import type { CodeVersion, VersionOrigin, Warning } from '../protocol/messages.js';

/** The versions of an action's code that one run's results come from. */
export class Versions {
  readonly #heard = new Map<string, VersionOrigin>();

  constructor(readonly warn: (warning: Warning) => void) {}

  /** A worker has loaded this version, and has given no result yet. */
  add(version: CodeVersion, origin: VersionOrigin): void {
    this.#heard.set(JSON.stringify(version), origin);
  }
}
