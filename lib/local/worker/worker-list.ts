import type { ActionSpec } from '../lane/action-spec.js';
import type { Lane } from '../lane/lane.js';
import type { Dependencies } from './dependencies.js';
import { WorkerHandle, type WorkerListener } from './worker-handle.js';

/** After a worker has failed to start, the pool makes do with those it has for this long. */
const REFUSAL_MS = 5000;

/** The list of workers: which exist, which are free, and whether there is room for another. */
export class WorkerList {
  #workers: readonly WorkerHandle[] = [];
  /** How many workers were left when one last failed to start, and until when the pool keeps to that number. */
  #refusal: { count: number; until: number } | undefined;
  /** Whether the newest worker had company. Workers that start together can take the system's last threads from one another. */
  #hasBeenSeveral = false;

  constructor(
    /** The most workers that there may be. */
    public size: number,
    private readonly deps: Dependencies,
    private readonly listener: WorkerListener,
  ) {}

  get all(): readonly WorkerHandle[] {
    return this.#workers;
  }

  /** How many are starting, loading or running a batch for some lane. */
  get busyCount(): number {
    return this.#workers.filter(({ state }) => state.lane).length;
  }

  /** Whether a lane could be given a worker now. Just after `size` has been lowered, more than that can be busy. */
  get canServe(): boolean {
    return this.busyCount < this.size && (this.#workers.some(({ isFree }) => isFree) || this.hasRoom());
  }

  /** Those that are starting, loading or running a batch for `lane`. */
  workingFor(lane: Lane): WorkerHandle[] {
    return this.#workers.filter(({ state }) => state.lane === lane);
  }

  /** How many workers are starting or loading for `lane`. Their tasks stay in its queue until they are ready. */
  countPreparing(lane: Lane): number {
    return this.#workers.filter(({ state }) => state.lane === lane && state.kind !== 'running').length;
  }

  /** The free worker that is nearest to running a task of `action`. */
  pick(action: ActionSpec): WorkerHandle | undefined {
    const free = this.#workers.filter(({ isFree }) => isFree);
    return (
      free.find(({ actions }) => actions.has(action)) ??
      free.find(({ state }) => state.kind === 'idle') ??
      free.at(-1)
    );
  }

  /** Forks a worker, under the lowest id that is not in use. */
  add(): WorkerHandle {
    const taken = new Set(this.#workers.map(({ id }) => id));
    let id = 1;
    while (taken.has(id)) id++;
    const worker = new WorkerHandle(id, () => id > this.size, this.deps, this.listener);
    this.#hasBeenSeveral = this.#workers.length > 0;
    this.#workers = [...this.#workers, worker];
    return worker;
  }

  remove(worker: WorkerHandle): void {
    this.#workers = this.#workers.filter((other) => other !== worker);
  }

  /** A worker has failed to start. Gives true if there is no hope, since it failed although it was the only one. */
  noteRefusal(): boolean {
    this.#refusal = { count: this.#workers.length, until: this.deps.clock.now() + REFUSAL_MS };
    return !this.#hasBeenSeveral;
  }

  /** A leaving worker counts until it has exited, so there are never more processes than `size`. */
  hasRoom(): boolean {
    // Time alone does not end a refusal. If workers take longer than that to fail, none would ever be tried on its own,
    // and the pool would fork for ever.
    const isOver = this.#refusal && this.deps.clock.now() >= this.#refusal.until;
    if (isOver && this.#workers.some(({ state }) => state.kind !== 'starting')) this.#refusal = undefined;
    return this.#workers.length < Math.min(this.size, Math.max(1, this.#refusal?.count ?? Infinity));
  }
}
