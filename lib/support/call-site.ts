import { realpathSync, statSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { LIBRARY_FOLDER } from './paths.js';

/** After `node -e`, the first argument is the user's own, and names no script. */
function mainScript(): string | undefined {
  return process.execArgv.some((flag) => /^(-e|-p|-pe|--eval|--print)(=|$)/.test(flag))
    ? undefined
    : process.argv[1];
}

/** Where the user called from. Errors arise in event handlers, whose stacks do not show that. */
export class CallSite {
  declare readonly stack: unknown;
  #entry: ((...args: never[]) => unknown) | undefined;

  /** `entry` is the public method, at which the stack is cut. */
  constructor(entry: (...args: never[]) => unknown) {
    this.#entry = entry;
  }

  /** Takes the stack, unless it was needed already. It must happen before `entry` returns or awaits. */
  capture(): void {
    if (this.#entry) Error.captureStackTrace(this, this.#entry);
    this.#entry = undefined;
  }

  /** Gives `error` the caller's stack. */
  stamp<E extends Error>(error: E): E {
    error.stack = `${error.name}: ${error.message}${this.#frames()}`;
    return error;
  }

  /** The user's files on the stack, the nearest first, and then the main script. */
  files(): string[] {
    const places = [...this.#frames().matchAll(/^ +at (?:async )?(?:.*? \()?(.+?):\d+:\d+\)?$/gm)];
    const files = [...places.map((match) => match[1]), mainScript()].flatMap((place = '') => {
      try {
        const path = place.startsWith('file:') ? fileURLToPath(place) : place;
        // Workers read these files, which would drain a pipe.
        return isAbsolute(path) && statSync(path).isFile() ? [realpathSync.native(path)] : [];
      } catch {
        return [];
      }
    });
    return [...new Set(files)].filter((file) => !file.startsWith(LIBRARY_FOLDER));
  }

  #frames(): string {
    this.capture();
    const stack = typeof this.stack === 'string' ? this.stack : '';
    return stack.includes('\n') ? stack.slice(stack.indexOf('\n')) : '';
  }
}
