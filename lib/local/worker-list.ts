import type { ActionSpec } from './action-spec.js';
import type { Lane } from './lane.js';
import type { Surroundings } from './surroundings.js';
import { WorkerHandle, type WorkerListener } from './worker-handle.js';

/** After the system has refused a worker, the pool makes do with those it has for this long. */
const REFUSAL_MS = 5000;

/** The list of workers: which exist, which are free, and whether there is room for another. */
export class WorkerList {
  readonly #workers = new Set<WorkerHandle>();
  #size: number;
  #refusedUntil = -Infinity;
  #ceiling = Infinity;
  /** Whether the newest worker had company. Workers that start together can take the last threads from one another. */
  #hasBeenSeveral = false;

  constructor(
    size: number,
    private readonly surroundings: Surroundings,
    private readonly listener: WorkerListener,
  ) {
    this.#size = size;
  }

  get all(): ReadonlySet<WorkerHandle> {
    return this.#workers;
  }

  /** The most workers that there may be. */
  get size(): number {
    return this.#size;
  }

  /** How many are starting, loading or running a batch for some lane. */
  get busyCount(): number {
    let count = 0;
    for (const { state } of this.#workers) if (state.lane) count++;
    return count;
  }

  /** Whether a lane could be given a worker now. */
  get canServe(): boolean {
    if (this.busyCount >= this.#size) return false;
    for (const worker of this.#workers) if (worker.isFree(this.#size)) return true;
    return this.#hasRoom();
  }

  resize(size: number): void {
    this.#size = size;
  }

  filter(test: (worker: WorkerHandle) => boolean): WorkerHandle[] {
    const found: WorkerHandle[] = [];
    for (const worker of this.#workers) if (test(worker)) found.push(worker);
    return found;
  }

  /** Those that are starting, loading or running a batch for `lane`. */
  workingFor(lane: Lane): WorkerHandle[] {
    return this.filter(({ state }) => state.lane === lane);
  }

  /** How many of those have yet to take tasks. They do so only when they are ready. */
  countPreparing(lane: Lane): number {
    let count = 0;
    for (const { state } of this.#workers) if (state.lane === lane && state.kind !== 'running') count++;
    return count;
  }

  /** The free worker that is nearest to running a task of `action`. */
  pick(action: ActionSpec): WorkerHandle | undefined {
    let best: WorkerHandle | undefined;
    for (const worker of this.#workers) {
      if (!worker.isFree(this.#size)) continue;
      if (worker.hasOpen(action)) return worker;
      if (best?.state.kind !== 'idle') best = worker;
    }
    return best;
  }

  add(): WorkerHandle {
    const taken = new Set([...this.#workers].map(({ id }) => id));
    let id = 1;
    while (taken.has(id)) id++;
    const worker = new WorkerHandle(id, this.surroundings, this.listener);
    this.#hasBeenSeveral = this.#workers.add(worker).size > 1;
    return worker;
  }

  remove(worker: WorkerHandle): void {
    this.#workers.delete(worker);
  }

  /** The system has refused a worker. Gives true if there is no hope, since not even one on its own could start. */
  noteRefusal(): boolean {
    this.#ceiling = this.#workers.size;
    this.#refusedUntil = this.surroundings.clock.now() + REFUSAL_MS;
    return this.#workers.size === 0 && !this.#hasBeenSeveral;
  }

  /** A leaving worker counts until it has exited, so there are never more processes than `size`. */
  #hasRoom(): boolean {
    const count = this.#workers.size;
    if (count >= this.#size) return false;
    return count === 0 || count < this.#ceiling || this.surroundings.clock.now() >= this.#refusedUntil;
  }
}
