import { setImmediate, systemClock } from './clock.js';

const TURN_MS = 10;

/** Lets long synchronous work give the event loop a turn now and then: `if (pacer.isDue) await pacer.rest()`. */
export class Pacer {
  #turnEnd = systemClock.now() + TURN_MS;
  #resting: Promise<void> | undefined;

  get isDue(): boolean {
    return systemClock.now() > this.#turnEnd;
  }

  rest(): Promise<void> {
    return (this.#resting ??= new Promise((resolve) =>
      setImmediate(() => {
        this.#resting = undefined;
        this.#turnEnd = systemClock.now() + TURN_MS;
        resolve();
      }),
    ));
  }
}

/** Calls `step` for each item, and gives the event loop its turns. */
export async function paced<T>(items: Iterable<T>, step: (item: T) => void): Promise<void> {
  const pacer = new Pacer();
  for (const item of items) {
    if (pacer.isDue) await pacer.rest();
    step(item);
  }
}
