import PQueue from 'p-queue';
import type { Lane } from './lane.js';

/** The queue holds places and not lanes, so that a lane that leaves takes its task along. */
interface Place {
  lane: Lane | undefined;
}

/**
 * Says which lane gets the next free worker: the highest priority first, otherwise first in, first out.
 * A lane stands in line once, and goes to the back after each batch, so a long run starves nobody.
 */
export class Backlog {
  /** It stays paused, and is let go for one place at a time. */
  readonly #queue = new PQueue({ autoStart: false });
  readonly #places = new Map<Lane, Place>();
  /** Those that have a place, and those that wait for their quota first. */
  readonly #waiting = new WeakSet<Lane>();
  #called: Lane | undefined;

  constructor(
    private readonly wantsWorker: (lane: Lane) => boolean,
    private readonly onJoin: () => void,
  ) {}

  /** Puts `lane` in line, if it has tasks for one more worker, as soon as its quota has room. */
  join(lane: Lane): void {
    if (this.#waiting.has(lane) || !this.wantsWorker(lane)) return;
    this.#waiting.add(lane);
    lane.limits.quota.request(() => {
      this.#enqueue({ lane }, lane);
      this.onJoin();
    });
  }

  leave(lane: Lane): void {
    const place = this.#places.get(lane);
    if (!place) return;
    place.lane = undefined;
    this.#places.delete(lane);
    lane.limits.quota.release();
  }

  /** The lane that is to be served. It holds a share of its quota, which the caller must release. */
  next(): Lane | undefined {
    for (let lane = this.#dequeue(); lane; lane = this.#dequeue()) {
      this.#places.delete(lane);
      this.#waiting.delete(lane);
      if (this.wantsWorker(lane) && !lane.limits.quota.isExceeded) return lane;
      lane.limits.quota.release();
      this.join(lane);
    }
    return undefined;
  }

  #enqueue(place: Place, lane: Lane): void {
    this.#places.set(lane, place);
    const call = (): void => {
      this.#queue.pause();
      this.#called = place.lane;
    };
    void this.#queue.add(call, { priority: lane.priority });
  }

  #dequeue(): Lane | undefined {
    while (!this.#called && this.#queue.size > 0) this.#queue.start();
    const lane = this.#called;
    this.#called = undefined;
    return lane;
  }
}
