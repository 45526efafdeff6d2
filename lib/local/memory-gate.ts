import type { ActionSpec } from './action-spec.js';
import type { Lane } from './lane.js';
import { type Claim, decideOnMemory, type MemoryVerdict } from './memory-decision.js';
import { MemoryKills } from './memory-kills.js';
import { MemoryNeed } from './memory-need.js';
import type { Surroundings } from './surroundings.js';
import type { WorkerHandle } from './worker-handle.js';
import type { WorkerList } from './worker-list.js';
import type { Death } from './worker-state.js';

const READING_MS = 100;
/** A task is not refused on a reading that is older than this. */
const FRESH_MS = 5;
const NO_CLAIM: Claim = { needMb: 0, heldMb: 0 };

/** A worker's memory at the last reading. */
interface Gauge {
  /** The need of the work that it was given last. */
  need: MemoryNeed;
  /** What it held before that work, which says nothing about that need. */
  baseMb: number;
  ownMb: number;
  peakMb: number;
}

/** Keeps tasks from starting while memory is short. It takes the readings, and carries out what `decideOnMemory` says. */
export class MemoryGate {
  readonly #kills = new MemoryKills();
  readonly #gauges = new WeakMap<WorkerHandle, Gauge>();
  readonly #needsOfRuns = new WeakMap<ActionSpec, MemoryNeed>();
  readonly #needOfCalls = new MemoryNeed();
  #leftMb = Infinity;
  #readAt = -Infinity;
  #stopReading: (() => void) | undefined;
  #isClosed = false;

  /** `onReading` is called when a task that was refused may have room now. */
  constructor(
    private readonly workers: WorkerList,
    private readonly surroundings: Surroundings,
    private readonly onReading: () => void,
  ) {}

  /** Whether the last task that asked was refused. */
  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Whether `candidate`, or else a new worker, may work for `lane` now. If not, idle workers are asked to leave. */
  admits(lane: Lane, candidate: WorkerHandle | undefined): boolean {
    let verdict = this.#decide(lane, candidate);
    // A lone task runs whatever the reading says, so it does not pay for a new one.
    const maxAgeMs = verdict !== 'start' ? FRESH_MS : this.workers.busyCount > 0 ? 2 * READING_MS : Infinity;
    if (maxAgeMs !== Infinity && this.#readIfOlder(maxAgeMs)) verdict = this.#decide(lane, candidate);
    if (verdict === 'dismissIdle') this.#dismissIdle(candidate);
    if (verdict === 'hold') {
      this.#dismissIdle(undefined);
      this.#warn(lane);
    }
    this.#isClosed = verdict !== 'start';
    return !this.#isClosed;
  }

  /** `worker` is about to start, load or run something for `lane`. */
  assigned(worker: WorkerHandle, lane: Lane): void {
    const need = this.#needOf(lane.action);
    const gauge = this.#gauges.get(worker);
    if (!gauge) this.#gauges.set(worker, { need, baseMb: 0, ownMb: 0, peakMb: 0 });
    else if (gauge.need !== need) Object.assign(gauge, { need, baseMb: gauge.ownMb });
    if (worker.hasOpen(lane.action)) need.batchStarted();
    this.#stopReading ??= this.surroundings.clock.every(READING_MS, () => this.#tick());
  }

  /** Call it for each death, once the worker is off the list. */
  died(worker: WorkerHandle, { exit, killReason }: Death): void {
    if (exit.signal === 'SIGKILL' && !killReason && !exit.error) {
      this.#readIfOlder(0);
      // It may have grown since its last reading, and then the others of its run tell its size better.
      const gauge = this.#gauges.get(worker);
      const sizeMb = gauge ? Math.max(gauge.ownMb, gauge.need.mb) : 0;
      const survivors = this.workers.filter(
        ({ state }) => state.kind === 'running' || state.kind === 'opening',
      );
      this.#kills.killed(sizeMb, survivors.length, this.surroundings.clock.now());
    }
    if (this.workers.all.size === 0) this.#rest();
  }

  #tick(): void {
    this.#readIfOlder(0);
    if (this.workers.busyCount === 0) this.#rest();
    // Running tasks may need the memory of idle workers, although no other task is waiting.
    else if (this.#decide() === 'dismissIdle') this.#dismissIdle(undefined);
    if (this.#isClosed) this.onReading();
  }

  #rest(): void {
    this.#stopReading?.();
    this.#stopReading = undefined;
  }

  /** Without a lane, it decides about the running tasks alone. */
  #decide(lane?: Lane, candidate?: WorkerHandle): MemoryVerdict {
    const busy: Claim[] = [];
    let idleCount = 0;
    let leavingCount = 0;
    for (const worker of this.workers.all) {
      if (worker.state.lane) busy.push(this.#claimOf(worker, worker.state.lane));
      else if (worker === candidate) continue;
      else if (worker.isFree(this.workers.size)) idleCount++;
      else leavingCount++;
    }
    return decideOnMemory({
      leftMb: this.#leftMb,
      candidate: lane ? this.#claimOf(candidate, lane) : NO_CLAIM,
      busy,
      idleCount,
      leavingCount,
      ceiling: this.#kills.ceilingAt(this.surroundings.clock.now()),
    });
  }

  #claimOf(worker: WorkerHandle | undefined, lane: Lane): Claim {
    const need = this.#needOf(lane.action);
    const gauge = worker && this.#gauges.get(worker);
    return {
      needMb: Math.min(need.mb, this.surroundings.limits.maxMemoryMb),
      heldMb: gauge?.need === need ? Math.max(0, gauge.ownMb - gauge.baseMb) : 0,
    };
  }

  #needOf(action: ActionSpec): MemoryNeed {
    if (action.mode !== 'run') return this.#needOfCalls;
    if (!this.#needsOfRuns.has(action)) this.#needsOfRuns.set(action, new MemoryNeed());
    return this.#needsOfRuns.get(action)!;
  }

  /** Gives whether it has read. */
  #readIfOlder(ms: number): boolean {
    const now = this.surroundings.clock.now();
    if (now - this.#readAt < ms) return false;
    this.#readAt = now;
    const { leftMb, killCount } = this.surroundings.memory();
    this.#leftMb = leftMb;
    this.#kills.counted(killCount, now);
    for (const worker of this.workers.all) {
      const gauge = this.#gauges.get(worker);
      const use = gauge && worker.memoryUse();
      if (!use) continue;
      // A new peak shows what a task took between two readings.
      const highestMb = Math.max(use.ownMb, use.workerPeakMb > gauge.peakMb + 1 ? use.workerPeakMb : 0);
      gauge.need.observe(highestMb - gauge.baseMb, now);
      gauge.ownMb = use.ownMb;
      gauge.peakMb = Math.max(gauge.peakMb, use.workerPeakMb);
      gauge.baseMb = Math.min(gauge.baseMb, use.ownMb);
    }
    return true;
  }

  #dismissIdle(except: WorkerHandle | undefined): void {
    const { workers } = this;
    for (const worker of workers.filter((each) => each !== except && each.isFree(workers.size)))
      worker.dismiss();
  }

  #warn({ action, limits }: Lane): void {
    const { busyCount, size } = this.workers;
    const ceiling = this.#kills.ceilingAt(this.surroundings.clock.now());
    const usedCount = Math.min(busyCount, ceiling);
    const wantedCount = Math.max(usedCount + 1, Math.min(size, limits.quota.limit));
    const reason =
      busyCount >= ceiling
        ? 'workers have been killed for it'
        : `a worker has needed ${Math.ceil(this.#needOf(action).mb)} MB, and there is no room for another`;
    const message =
      `Using only ${usedCount} of ${wantedCount} workers for lack of memory: ${reason}. ` +
      'More are used again when there is room. Give the job more memory, or lower "parallelism" (a pool\'s "size").';
    action.settings.warn({ cause: 'lack of memory', message });
  }
}
