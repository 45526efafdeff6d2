import type { Scope } from './scope.js';
import { type Supervisor, Worker } from './worker.js';

/** After the system has refused a worker, the pool makes do with those it has for this long. */
const REFUSAL_MS = 5000;

/** The ledger of workers: which exist, which are free, and whether there is room for another. */
export class Roster {
  readonly workers = new Set<Worker>();
  #refusedUntil = -Infinity;
  #ceiling = Infinity;
  /** Since there was last none. Workers that start together can take the last threads from one another. */
  #hasBeenSeveral = false;

  constructor(
    public size: number,
    private readonly boss: Supervisor,
  ) {}

  /** A leaving worker counts until it has exited, so there are never more processes than `size`. */
  get hasRoom(): boolean {
    const count = this.workers.size;
    if (count >= this.size) return false;
    return count === 0 || count < this.#ceiling || this.boss.clock.now() >= this.#refusedUntil;
  }

  /** Whether a turn could be given out now. */
  get canServe(): boolean {
    let busy = 0;
    let anyFree = false;
    for (const worker of this.workers) {
      if (worker.state.job) busy++;
      else anyFree ||= this.isFree(worker);
    }
    return busy < this.size && (anyFree || this.hasRoom);
  }

  isStaying(worker: Worker): boolean {
    return !worker.isRetiring && worker.id <= this.size;
  }

  isFree(worker: Worker): boolean {
    const { kind, job } = worker.state;
    return (kind === 'idle' || (kind === 'starting' && !job)) && this.isStaying(worker);
  }

  filter(test: (worker: Worker) => boolean): Worker[] {
    return [...this.workers].filter(test);
  }

  /** The worker that is nearest to running a task in `scope`. Call it only if `canServe`. */
  pick(scope: Scope): Worker {
    let best: Worker | undefined;
    for (const worker of this.workers) {
      if (!this.isFree(worker)) continue;
      if (worker.scopes.has(scope)) return worker;
      if (best?.state.kind !== 'idle') best = worker;
    }
    return best ?? this.add();
  }

  add(): Worker {
    const taken = new Set([...this.workers].map(({ id }) => id));
    let id = 1;
    while (taken.has(id)) id++;
    const worker = new Worker(id, this.boss);
    this.#hasBeenSeveral = this.workers.add(worker).size > 1;
    return worker;
  }

  /** Gives whether there is no hope: not even one worker on its own could start. */
  noteRefusal(): boolean {
    this.#ceiling = this.workers.size;
    this.#refusedUntil = this.boss.clock.now() + REFUSAL_MS;
    return this.workers.size === 0 && !this.#hasBeenSeveral;
  }
}
