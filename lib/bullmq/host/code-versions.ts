import type { CodeVersion } from '../../protocol/messages.js';
import { HOST_NAME } from './claim.js';
import type { Reporter } from './reporter.js';

/**
 * Tells a run's client which code this host's workers have loaded, once for each version and before their outcomes.
 * Any batch may be the first whose report reaches the client, so each says it until one of them has been delivered.
 */
export class CodeVersions {
  readonly #seen = new Set<string>();
  readonly #untold = new Set<{ code: CodeVersion; pid: number | undefined; reporters: WeakSet<Reporter> }>();

  loaded(code: CodeVersion, pid: number | undefined): void {
    const text = JSON.stringify(code);
    if (!this.#seen.has(text)) this.#untold.add({ code, pid, reporters: new WeakSet() });
    this.#seen.add(text);
  }

  /** Call it before each outcome. */
  tell(reporter: Reporter): void {
    if (this.#untold.size === 0) return;
    for (const { code, pid, reporters } of this.#untold) {
      if (!reporters.has(reporter)) reporter.add({ type: 'loaded', code, pid, host: HOST_NAME });
      reporters.add(reporter);
    }
  }

  /** All reports of that batch have reached Redis. */
  delivered(reporter: Reporter): void {
    for (const each of this.#untold) if (each.reporters.has(reporter)) this.#untold.delete(each);
  }
}
