import PQueue from 'p-queue';
import type { BacklogEntry, Lane } from './lane/lane.js';

/**
 * The line in which lanes wait for a free worker: the highest priority first, and otherwise the first to come.
 * A lane stands in line only once, and goes to the back after each batch, so a long run starves nobody.
 * A lane enters the line only when its quota allows it one more worker, and counts against the quota from then on.
 */
export class Backlog {
  /** It only keeps the order. It is paused, and `peek` lets it run one item, which moves that entry to the front. */
  readonly #queue = new PQueue({ autoStart: false });
  /** The first entry. It is kept outside p-queue, which cannot show an item without running it. */
  #front: BacklogEntry | undefined;

  constructor(
    private readonly wantsWorker: (lane: Lane) => boolean,
    private readonly onJoin: () => void,
  ) {}

  /** Puts `lane` in line, if it has tasks for one more worker, as soon as its quota has room. */
  join(lane: Lane): void {
    if (lane.entry || !this.wantsWorker(lane)) return;
    lane.entry = 'awaiting quota';
    lane.limits.quota.request(() => {
      this.#enqueue(lane);
      this.onJoin();
    });
  }

  get isEmpty(): boolean {
    return !this.#front?.lane && this.#queue.size === 0;
  }

  has(lane: Lane): boolean {
    return typeof lane.entry === 'object';
  }

  /** Takes `lane` out of the line, if it is there, and frees what it held of its quota. */
  leave(lane: Lane): void {
    if (this.take(lane)) lane.limits.quota.release();
  }

  /** As `leave`, but the lane still counts against its quota, which the caller must release. Gives whether it was in line. */
  take(lane: Lane): boolean {
    if (typeof lane.entry !== 'object') return false;
    lane.entry = lane.entry.lane = undefined;
    return true;
  }

  /** The lane that is to be served next. It stays at the front until `take`. */
  peek(): Lane | undefined {
    for (;;) {
      while (!this.#front?.lane && this.#queue.size > 0) this.#queue.start();
      const lane = this.#front?.lane;
      if (!lane || (this.wantsWorker(lane) && !lane.limits.quota.isExceeded)) return lane;
      // While it stood in line, other workers took its tasks, or its quota was lowered or paused.
      this.leave(lane);
      this.join(lane);
    }
  }

  #enqueue(lane: Lane): void {
    const entry = (lane.entry = { lane });
    const front = this.#front;
    // A single call mostly finds the line empty, and is then spared the promises that p-queue makes for an entry.
    if (this.isEmpty) return void (this.#front = entry);
    // The lane at the front has to go into the queue if the newcomer outranks it. There it would fall behind others of
    // its priority, so it also goes there as soon as a second lane comes, while it can still be the first of them.
    if (front?.lane && (this.#queue.size === 0 || front.lane.priority < lane.priority)) {
      this.#front = undefined;
      this.#queueEntry(front, front.lane.priority);
    }
    this.#queueEntry(entry, lane.priority);
  }

  #queueEntry(entry: BacklogEntry, priority: number): void {
    const moveToFront = (): void => {
      this.#queue.pause();
      this.#front = entry;
    };
    void this.#queue.add(moveToFront, { priority });
  }
}
