import { type ReactorError, WorkerStartError } from '../../errors.js';
import type { Warn, Warning } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { adapterFor, doubtOf, lackOf, type WireAdapter } from '../adapters/index.js';
import {
  fromHostError,
  type HostError,
  type HostStatus,
  LOCK_MS,
  PRESENCE_MS,
  type RemoteRunSpec,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import type { ClientSettings, QueueState } from './mailbox.js';

/** A job is dropped if it ends without a claim. This many in a row are more than an outage or a leaving host explains. */
const MAX_DROPS = 20;

/** What a run knows of its hosts: which can serve it, how much they can take, and whether it is waiting in vain. */
export class HostWatch {
  /** The hosts that were present at the last beat and can serve the run, by id. */
  #usable = new Map<string, HostStatus>();
  /** Why each of the others cannot, by id. They stay here after they have left. */
  readonly #unusable = new Map<string, ReactorError>();
  /** The ids of all hosts that were ever usable, and have not declined since. */
  readonly #trusted = new Set<string>();
  /** Warnings about hosts that have declined. They wait until another host starts a task, since the run may yet fail with the same error. */
  readonly #heldWarnings: Warning[] = [];
  #hasStartedTask = false;
  #hostlessSince: number | undefined;
  #drops: { count: number; since: number } | undefined;

  constructor(
    private readonly settings: ClientSettings,
    private readonly spec: RemoteRunSpec,
    private readonly warn: Warn,
    /** Whether the action is known to be a generator. */
    private readonly isGenerator = false,
  ) {}

  get count(): number {
    return this.#usable.size;
  }

  /** How many tasks the hosts can run at once. */
  get capacity(): number {
    return [...this.#usable.values()].reduce((sum, { size }) => sum + size, 0);
  }

  /** BullMQ can give any job to any host, so batches are written for the host of the oldest version. */
  get adapter(): WireAdapter {
    return adapterFor(
      Math.min(WIRE_VERSION, ...[...this.#usable.values()].map(({ version = 1 }) => version)),
    );
  }

  get hasStartedTask(): boolean {
    return this.#hasStartedTask;
  }

  startedTask(): void {
    this.#hasStartedTask = true;
    for (const warning of this.#heldWarnings.splice(0)) this.warn(warning);
  }

  declined(hostId: string, error: HostError): void {
    if (this.#unusable.has(hostId)) return;
    this.#unusable.set(hostId, fromHostError(error));
    this.#trusted.delete(hostId);
    this.#usable.delete(hostId);
    const message = `A host cannot serve this run, so its tasks go to the others. Mend or close that host. ${error.message}`;
    this.#heldWarnings.push({ cause: `host ${hostId}`, message, thrown: error.thrown });
  }

  dropped(): void {
    (this.#drops ??= { count: 0, since: systemClock.now() }).count++;
  }

  reported(): void {
    this.#drops = undefined;
  }

  /** `isWaiting`: the run has tasks, and no host has one. Gives an error once that has lasted too long. */
  beat({ hosts, isPaused }: QueueState, isWaiting: boolean): ReactorError | undefined {
    for (const [id, { version = 1 }] of hosts) {
      const lack = lackOf(version, this.spec, this.isGenerator);
      if (lack && !this.#unusable.has(id)) this.#unusable.set(id, versionError(WIRE_VERSION, version, lack));
    }
    this.#usable = new Map([...hosts].filter(([id]) => !isPaused && !this.#unusable.has(id)));
    for (const id of this.#usable.keys()) this.#trusted.add(id);
    const doubt = doubtOf(this.adapter.version, this.spec);
    if (doubt) this.warn({ cause: 'older host', message: doubt });
    const refusal = [...hosts.keys()].map((id) => this.#unusable.get(id)).find(Boolean);
    // A host that is too old for the run drops its jobs, so drops do not count while an unusable host is present.
    if (!isWaiting || refusal) this.#drops = undefined;
    if (this.count > 0) {
      this.#hostlessSince = undefined;
      return this.#checkDrops();
    }
    // If no host has ever been able to serve the run, the fault is probably in the run, and waiting would not help.
    if (refusal && !isPaused && this.#trusted.size === 0) return refusal;
    const now = systemClock.now();
    this.#hostlessSince = isWaiting ? (this.#hostlessSince ?? now) : undefined;
    // After an outage, the hosts need a moment to show themselves again.
    const limitMs = Math.max(this.settings.startTimeoutMs, this.#trusted.size > 0 ? PRESENCE_MS / 2 : 0);
    if (now - (this.#hostlessSince ?? now) < limitMs) return this.#checkDrops();
    return isPaused ? this.#pausedError(limitMs) : (refusal ?? this.#hostlessError(limitMs));
  }

  #checkDrops(): WorkerStartError | undefined {
    const { queue, startTimeoutMs } = this.settings;
    const { count = 0, since = 0 } = this.#drops ?? {};
    if (count < MAX_DROPS || systemClock.now() - since < Math.max(startTimeoutMs, LOCK_MS)) return undefined;
    return new WorkerStartError(
      `The jobs of the queue "${queue}" are taken, but no host claims them. ` +
        "Check that no other BullMQ worker serves it, and that the hosts' Redis user may run INFO.",
    );
  }

  #pausedError(ms: number): WorkerStartError {
    return new WorkerStartError(
      `No host has served the queue "${this.settings.queue}" for ${ms} ms, and it is paused in BullMQ. ` +
        "Resume it with BullMQ's queue.resume(), or in the dashboard that paused it.",
    );
  }

  #hostlessError(ms: number): WorkerStartError {
    const { queue, address } = this.settings;
    return new WorkerStartError(
      `No host has served the queue "${queue}" for ${ms} ms, though Redis answers. ` +
        `Run startHost with the same "connection", "queue" and "prefix".${address.hint}`,
    );
  }
}
