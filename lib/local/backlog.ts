import PQueue from 'p-queue';
import type { Lane } from './lane.js';

/** p-queue cannot take an entry out. So a lane that leaves empties its place, and its tasks can be garbage-collected. */
interface Place {
  lane: Lane | undefined;
}

/**
 * The line in which lanes wait for a free worker: the highest priority first, and otherwise the first to come.
 * A lane stands in line only once, and goes to the back after each batch, so a long run starves nobody.
 * Each lane in the line holds a share of its quota.
 */
export class Backlog {
  /** It only keeps the order. It stays paused, and each entry that it is allowed to run pauses it again. */
  readonly #queue = new PQueue({ autoStart: false });
  /** The place at the front of the line, which is no longer in the queue. */
  #front: Place | undefined;
  /** The lanes that have joined. One has no place while it is still waiting for its quota. */
  readonly #places = new WeakMap<Lane, Place | undefined>();

  constructor(
    private readonly wantsWorker: (lane: Lane) => boolean,
    private readonly onJoin: () => void,
  ) {}

  /** Puts `lane` in line, if it has tasks for one more worker, as soon as its quota has room. */
  join(lane: Lane): void {
    if (!this.wantsWorker(lane) || this.#places.has(lane)) return;
    this.#places.set(lane, undefined);
    lane.limits.quota.request(() => {
      this.#enqueue(lane);
      this.onJoin();
    });
  }

  get isEmpty(): boolean {
    return !this.#front?.lane && this.#queue.size === 0;
  }

  has(lane: Lane): boolean {
    return this.#places.get(lane) !== undefined;
  }

  leave(lane: Lane): void {
    if (this.#vacate(lane)) lane.limits.quota.release();
  }

  /** The lane that is to be served next. It stays at the front until `take`. */
  peek(): Lane | undefined {
    for (;;) {
      while (!this.#front?.lane && this.#queue.size > 0) this.#queue.start();
      const lane = this.#front?.lane;
      if (!lane || (this.wantsWorker(lane) && !lane.limits.quota.isExceeded)) return lane;
      this.leave(lane);
      this.join(lane);
    }
  }

  /** Takes `lane` out of the line. The caller now holds its share of the quota, and must release it. */
  take(lane: Lane): void {
    this.#vacate(lane);
  }

  #vacate(lane: Lane): boolean {
    const place = this.#places.get(lane);
    if (!place) return false;
    place.lane = undefined;
    return this.#places.delete(lane);
  }

  /** A lane that finds the line empty, as a single call mostly does, is spared the promises that p-queue makes. */
  #enqueue(lane: Lane): void {
    const place = { lane };
    const front = this.#front;
    this.#places.set(lane, place);
    if (this.isEmpty) return void (this.#front = place);
    // The front goes back into the queue while that is empty, where it keeps its turn, or when it is outranked.
    if (front?.lane && (this.#queue.size === 0 || front.lane.priority < lane.priority)) {
      this.#front = undefined;
      this.#queuePlace(front, front.lane.priority);
    }
    this.#queuePlace(place, lane.priority);
  }

  #queuePlace(place: Place, priority: number): void {
    const moveToFront = (): void => {
      this.#queue.pause();
      this.#front = place;
    };
    void this.#queue.add(moveToFront, { priority });
  }
}
