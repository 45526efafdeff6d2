import type { ActionSpec } from '../lane/action-spec.js';
import type { Lane } from '../lane/lane.js';
import type { Dependencies } from '../worker/dependencies.js';
import type { WorkerHandle } from '../worker/worker-handle.js';
import type { WorkerList } from '../worker/worker-list.js';
import type { Death } from '../worker/worker-state.js';
import { countThatFit, decideOnMemory, type Footprint, type MemoryDecision } from './decision.js';
import { MemoryKills } from './kills.js';
import { MemoryNeed } from './need.js';

const READING_MS = 100;
/** A task is not refused on a reading that is older than this. */
const FRESH_MS = 5;
/** More than a worker can fill in a millisecond. While even that could not use up the memory, readings are further apart. */
const MAX_GROWTH_MB = 8;
const MAX_READING_MS = 1000;
const NO_FOOTPRINT: Footprint = { needMb: 0, heldMb: 0 };

/** A worker's memory at the last reading. */
interface Gauge {
  /** The need of the run, or of the single calls, that it last worked for. */
  need: MemoryNeed;
  /** What it held before that work, which does not count towards the need. */
  baseMb: number;
  ownMb: number;
  peakMb: number;
}

/**
 * Keeps tasks from starting while memory is short. It takes the readings, and carries out what `decideOnMemory` says.
 * It refuses a task only while some worker is busy or leaving, whose next report or poll makes the dispatcher ask again.
 */
export class MemoryGate {
  readonly #kills = new MemoryKills();
  readonly #gauges = new WeakMap<WorkerHandle, Gauge>();
  readonly #needOfRuns = new WeakMap<ActionSpec, MemoryNeed>();
  readonly #needOfCalls = new MemoryNeed();
  #leftMb = Infinity;
  #readAt = -Infinity;
  #stopReading: (() => void) | undefined;
  #isClosed = false;
  /** Unknown until the first reading. */
  #killsWholeGroup: boolean | undefined;

  constructor(
    private readonly workers: WorkerList,
    private readonly deps: Dependencies,
    /** Has the dispatcher ask again. */
    private readonly mayHaveOpened: () => void,
  ) {}

  /** Whether the last task that asked was refused. */
  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Whether `candidate`, or else a new worker, may work for `lane` now. If not, idle workers are asked to leave. */
  admits(lane: Lane, candidate: WorkerHandle | undefined): boolean {
    let decision = this.#decide(lane, candidate);
    // With no other task running, this one starts whatever a new reading would say, so it does not pay for one.
    const isLoneStart = decision === 'start' && this.workers.busyCount === 0;
    if (
      !isLoneStart &&
      this.#readIfOlder(decision === 'start' ? Math.max(2 * READING_MS, this.#safeMs) : FRESH_MS)
    )
      decision = this.#decide(lane, candidate);
    if (decision === 'dismissIdle') this.#dismissIdle(candidate);
    if (decision === 'hold') {
      this.#dismissIdle();
      this.#warn(lane);
    }
    this.#isClosed = decision !== 'start';
    return !this.#isClosed;
  }

  /** Whether a worker may be forked that `lane` has no task for yet. Unlike `admits`, it acts on no shortage. */
  admitsSpare(lane: Lane): boolean {
    this.#readIfOlder(2 * READING_MS);
    return !this.#killsWholeGroup && this.#decide(lane) === 'start';
  }

  /** `worker` is about to start, load or run something for `lane`. */
  assigned(worker: WorkerHandle, lane: Lane): void {
    const need = this.#needOf(lane.action);
    const gauge = this.#gauges.get(worker);
    if (!gauge) this.#gauges.set(worker, { need, baseMb: 0, ownMb: 0, peakMb: 0 });
    else if (gauge.need !== need) Object.assign(gauge, { need, baseMb: gauge.ownMb });
    if (worker.actions.has(lane.action)) need.batchStarted();
    this.#stopReading ??= this.deps.clock.every(READING_MS, () => this.#tick());
  }

  /** The first tasks that end show what the others will need. */
  ranTasks({ action }: Lane): void {
    const { slowStart } = this.#needOf(action);
    if (slowStart.limit === Infinity || action.mode === 'name') return;
    if (this.#killsWholeGroup !== false) this.#readIfOlder(0);
    slowStart.end();
  }

  /** Call it for each death, once the worker is off the list. */
  died(worker: WorkerHandle, { exit, killReason }: Death): void {
    if (exit.signal === 'SIGKILL' && !killReason && !exit.error) {
      this.#readIfOlder(0);
      // The worker may have grown since its last reading, so it counts as no smaller than the others of its run.
      const gauge = this.#gauges.get(worker);
      const sizeMb = gauge ? Math.max(gauge.ownMb, gauge.need.mb) : 0;
      const survivors = this.workers.all.filter(
        ({ state }) => state.kind === 'running' || state.kind === 'opening',
      );
      this.#kills.killed(sizeMb, survivors.length, this.deps.clock.now());
    }
    if (this.workers.all.length === 0) this.#rest();
  }

  /** How long the last reading is sure to hold. */
  get #safeMs(): number {
    const ms = this.#leftMb / (MAX_GROWTH_MB * this.workers.size);
    return ms < 2 * READING_MS || ms === Infinity ? 0 : Math.min(ms, MAX_READING_MS);
  }

  #tick(): void {
    const isStartingSlowly = this.#isClosed && this.#killsWholeGroup;
    this.#readIfOlder(isStartingSlowly ? 0 : this.#safeMs);
    // A worker that is loading, or in a long task, sends nothing that would make the dispatcher ask.
    if (isStartingSlowly) this.mayHaveOpened();
    if (this.workers.busyCount === 0) this.#rest();
    // Running tasks may need the memory of idle workers, although no other task is waiting.
    else if (this.#decide() === 'dismissIdle') this.#dismissIdle();
  }

  #rest(): void {
    this.#stopReading?.();
    this.#stopReading = undefined;
  }

  /** Without a lane, it asks only whether the running tasks have room. */
  #decide(lane?: Lane, candidate?: WorkerHandle): MemoryDecision {
    const busy: Footprint[] = [];
    let idleCount = 0;
    let leavingCount = 0;
    for (const worker of this.workers.all) {
      if (worker.state.lane) busy.push(this.#footprintOf(worker, worker.state.lane));
      else if (worker === candidate) continue;
      else if (worker.isFree) idleCount++;
      else leavingCount++;
    }
    const decision = decideOnMemory({
      leftMb: this.#leftMb,
      candidate: lane ? this.#footprintOf(candidate, lane) : NO_FOOTPRINT,
      busy,
      idleCount,
      leavingCount,
      ceiling: this.#kills.ceilingAt(this.deps.clock.now()),
    });
    return decision === 'start' && lane && this.#isTooEarlyFor(lane) ? 'wait' : decision;
  }

  /** Where a kill for memory ends the whole job, a retry cannot make up for too many workers at the start. */
  #isTooEarlyFor({ action }: Lane): boolean {
    const need = this.#needOf(action);
    if (!this.#killsWholeGroup || need.slowStart.limit === Infinity) return false;
    const busy = this.workers.all.filter(
      ({ state }) => state.lane && this.#needOf(state.lane.action) === need,
    );
    return busy.length >= need.slowStart.limit;
  }

  #footprintOf(worker: WorkerHandle | undefined, lane: Lane): Footprint {
    const need = this.#needOf(lane.action);
    const gauge = worker && this.#gauges.get(worker);
    return {
      needMb: Math.min(need.mb, this.deps.limits.maxMemoryMb),
      heldMb: gauge?.need === need ? Math.max(0, gauge.ownMb - gauge.baseMb) : 0,
    };
  }

  #needOf(action: ActionSpec): MemoryNeed {
    if (action.mode !== 'run') return this.#needOfCalls;
    if (!this.#needOfRuns.has(action)) this.#needOfRuns.set(action, new MemoryNeed());
    return this.#needOfRuns.get(action)!;
  }

  /** Takes a new reading if the last is at least `ms` old, and gives whether it did. */
  #readIfOlder(ms: number): boolean {
    const now = this.deps.clock.now();
    if (now - this.#readAt < ms) return false;
    this.#readAt = now;
    const { leftMb, killCount, killsWholeGroup } = this.deps.memory();
    this.#killsWholeGroup = killsWholeGroup;
    this.#leftMb = leftMb;
    this.#kills.counted(killCount, now);
    for (const worker of this.workers.all) {
      const gauge = this.#gauges.get(worker);
      const use = gauge && worker.memoryUse();
      if (!use) continue;
      // If the kernel's record of the worker's peak has risen, a task took that much between two readings.
      const highestMb = Math.max(use.ownMb, use.workerPeakMb > gauge.peakMb + 1 ? use.workerPeakMb : 0);
      gauge.need.observe(highestMb - gauge.baseMb, now);
      if (worker.state.kind === 'opening' || worker.state.kind === 'running')
        gauge.need.slowStart.observe(gauge.need.mb, now);
      gauge.ownMb = use.ownMb;
      gauge.peakMb = Math.max(gauge.peakMb, use.workerPeakMb);
      gauge.baseMb = Math.min(gauge.baseMb, use.ownMb);
    }
    return true;
  }

  #dismissIdle(except?: WorkerHandle): void {
    for (const worker of this.workers.all) if (worker.isFree && worker !== except) worker.dismiss();
  }

  #warn({ action, limits }: Lane): void {
    const { busyCount, size } = this.workers;
    const ceiling = this.#kills.ceilingAt(this.deps.clock.now());
    const busy = this.workers.all.flatMap((worker) =>
      worker.state.lane ? this.#footprintOf(worker, worker.state.lane) : [],
    );
    const usedCount = Math.min(countThatFit(this.#leftMb, busy), ceiling);
    const wantedCount = Math.max(usedCount + 1, Math.min(size, limits.quota.limit));
    const reason =
      busyCount >= ceiling
        ? 'workers have been killed for it'
        : `a worker has needed ${Math.ceil(this.#needOf(action).mb)} MB, and there is no room for another`;
    const message =
      `Using only ${usedCount} of ${wantedCount} workers for lack of memory: ${reason}. ` +
      'That number falls if tasks need more, and rises when there is room. ' +
      'Give the job more memory, or lower "parallelism" (a pool\'s "size").';
    action.settings.warn({ cause: 'lack of memory', message });
  }
}
