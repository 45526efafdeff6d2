import { orUndefined } from '../../codec/or-undefined.js';
import { type Clock, systemClock } from '../../support/clock.js';

const TICK_MS = 50;
/** A tick that comes later than this shows that the event loop was blocked, or that the whole process stood still. */
const GAP_MS = 150;
/** A monitor costs a thread, so one is started only once this much time is unaccounted for. */
const MAX_UNEXPLAINED_MS = 1000;

/** Tells a blocked event loop from a process that stood still, which look the same from inside the loop. */
export interface Monitor {
  /** A running total of the time in which it has seen the process run. */
  awakeMs(): number;
  stop(): Promise<unknown>;
}

export interface Probes {
  /** The CPU time that this process has used. */
  cpuMs(): number;
  startMonitor(): Monitor;
}

/**
 * A clock that leaves out the time in which this process stood still, as under Ctrl-Z, `docker pause` or a paused
 * virtual machine. While a timer is pending, it ticks. Of a gap between two ticks, it counts only as much as the
 * process is known to have run: by its CPU time, or by a monitor.
 */
export class AwakeClock implements Clock {
  #frozenMs = 0;
  #unexplainedMs = 0;
  #pendingCount = 0;
  /** Whether a timer has been set or has fired since the last tick. */
  #wasUsed = false;
  #monitor: Monitor | undefined;
  #stopping: Promise<unknown> | undefined;
  #stopTicking: (() => void) | undefined;
  /** The readings at the last tick. */
  #last = { at: Infinity, cpuMs: 0, awakeMs: 0 };

  constructor(
    private readonly real: Clock,
    private readonly probes: Probes,
  ) {}

  now(): number {
    const now = this.real.now();
    if (now - this.#last.at > GAP_MS) this.#takeReadings(now);
    return now - this.#frozenMs;
  }

  after(ms: number, callback: () => void): () => void {
    if (!this.#stopTicking) this.#startTicking();
    const dueAt = this.now() + ms;
    let frozenBefore = this.#frozenMs;
    let isPending = true;
    const settle = (): void => {
      if (isPending) this.#pendingCount--;
      isPending = false;
      this.#wasUsed = true;
    };
    const fire = (): void => {
      const leftMs = dueAt - this.now();
      if (this.#frozenMs === frozenBefore || leftMs <= 0) return (settle(), callback());
      frozenBefore = this.#frozenMs;
      cancel = this.real.after(leftMs, fire);
    };
    let cancel = this.real.after(ms, fire);
    this.#pendingCount++;
    return () => (settle(), cancel());
  }

  every(ms: number, callback: () => void): () => void {
    return this.real.every(ms, callback);
  }

  /** Resolves once nothing is left of the monitor, if there was one. A new one is started when time is unaccounted for again. */
  async stopMonitor(): Promise<void> {
    const monitor = this.#monitor;
    this.#monitor = undefined;
    this.#unexplainedMs = this.#last.awakeMs = 0;
    if (monitor) this.#stopping = monitor.stop();
    await this.#stopping;
  }

  #startTicking(): void {
    this.#takeReadings(this.real.now());
    this.#stopTicking = this.real.every(TICK_MS, () => {
      this.#takeReadings(this.real.now());
      if (this.#pendingCount === 0 && !this.#wasUsed) this.#rest();
      this.#wasUsed = false;
    });
  }

  #rest(): void {
    this.#stopTicking?.();
    this.#stopTicking = undefined;
    void this.stopMonitor();
    this.#last = { at: Infinity, cpuMs: 0, awakeMs: 0 };
  }

  #takeReadings(at: number): void {
    const last = this.#last;
    const next = { at, cpuMs: this.probes.cpuMs(), awakeMs: this.#monitor?.awakeMs() ?? 0 };
    this.#last = next;
    const gapMs = at - last.at;
    if (gapMs <= GAP_MS) return;
    const frozenMs = Math.max(0, gapMs - Math.max(next.cpuMs - last.cpuMs, next.awakeMs - last.awakeMs));
    this.#frozenMs += frozenMs;
    this.#unexplainedMs += frozenMs;
    // A parent that waits in `execSync` uses no CPU time, so without a monitor none of its tasks would ever time out.
    if (this.#unexplainedMs > MAX_UNEXPLAINED_MS) this.#monitor ??= this.probes.startMonitor();
  }
}

/** Sleeps in short steps, and adds up those that were not drawn out. Nothing that blocks the main thread holds it up. */
const THREAD = `const { workerData: total } = require('node:worker_threads');
const idle = new Int32Array(new SharedArrayBuffer(4));
for (let last = Math.round(performance.now()), now; ; last = now) {
  Atomics.wait(idle, 0, 0, 20);
  now = Math.round(performance.now());
  if (now - last < 150) Atomics.add(total, 0, BigInt(now - last));
}`;

function startMonitor(): Monitor {
  const startedAt = systemClock.now();
  let total: BigInt64Array | undefined;
  const thread = orUndefined(() => {
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    const workerData = new BigInt64Array(new SharedArrayBuffer(8));
    // Without `stdout` and `stderr`, Node would add listeners to this process's own.
    const started = new Worker(THREAD, {
      eval: true,
      workerData,
      execArgv: [],
      env: {},
      stdout: true,
      stderr: true,
    });
    started.on('error', () => (total = undefined)).unref();
    total = workerData;
    return started;
  });
  return {
    // Where no thread can be had, all time counts, so that a task that hangs still times out.
    awakeMs: () => (total ? Number(Atomics.load(total, 0)) : systemClock.now() - startedAt),
    stop: async () => thread?.terminate(),
  };
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** The clock of all local workers' deadlines. */
export const awakeClock = new AwakeClock(systemClock, { cpuMs, startMonitor });
