import { type ReactorError, WorkerStartError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import { type Dialect, dialectOf, lackOf } from '../dialects/index.js';
import {
  type HostStatus,
  LOCK_MS,
  PRESENCE_MS,
  type RemoteRunSpec,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import type { Endpoint, QueueState } from './mailbox.js';

/** More than an outage or a leaving host can explain, if no batch is claimed in between. */
const MAX_DROPS = 20;

/** What a run knows of its hosts: which can serve it, how much they can take, and whether it is waiting in vain. */
export class HostWatch {
  /** Those that are present and can serve the run, by id. */
  #usable = new Map<string, HostStatus>();
  /** Why each of the others cannot, by id. They stay here after they have left. */
  readonly #unusable = new Map<string, ReactorError>();
  /** The ids of all hosts that were ever usable, and have not declined since. */
  readonly #trusted = new Set<string>();
  #capacity = 0;
  #dialect = dialectOf(WIRE_VERSION);
  #hostlessSince: number | undefined;
  #drops: { count: number; since: number } | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly spec: RemoteRunSpec,
  ) {}

  get count(): number {
    return this.#usable.size;
  }

  /** How many tasks the hosts can run at once. */
  get capacity(): number {
    return this.#capacity;
  }

  /** Any host can be given any job, so batches are written for the oldest. */
  get dialect(): Dialect {
    return this.#dialect;
  }

  /** Gives false if that was known. */
  declined(hostId: string, error: ReactorError): boolean {
    if (this.#unusable.has(hostId)) return false;
    this.#unusable.set(hostId, error);
    this.#trusted.delete(hostId);
    this.#setUsable([...this.#usable]);
    return true;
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
      const lack = lackOf(version, this.spec);
      if (lack && !this.#unusable.has(id)) this.#unusable.set(id, versionError(WIRE_VERSION, version, lack));
    }
    this.#setUsable(isPaused ? [] : [...hosts]);
    for (const id of this.#usable.keys()) this.#trusted.add(id);
    const refusal = [...hosts.keys()].map((id) => this.#unusable.get(id)).find(Boolean);
    // Hosts that are too old drop the run's jobs, which is then no mystery.
    if (!isWaiting || refusal) this.#drops = undefined;
    if (this.count > 0) {
      this.#hostlessSince = undefined;
      return this.#checkDrops();
    }
    // Once a good host has been seen, another may well come. Until then, the fault is probably the run's own.
    if (refusal && !isPaused && this.#trusted.size === 0) return refusal;
    const now = systemClock.now();
    this.#hostlessSince = isWaiting ? (this.#hostlessSince ?? now) : undefined;
    // After an outage, the hosts need a moment to show themselves again.
    const limitMs = Math.max(this.endpoint.startTimeoutMs, this.#trusted.size > 0 ? PRESENCE_MS / 2 : 0);
    if (now - (this.#hostlessSince ?? now) < limitMs) return this.#checkDrops();
    return isPaused ? this.#pausedError(limitMs) : (refusal ?? this.#hostlessError(limitMs));
  }

  #setUsable(hosts: [string, HostStatus][]): void {
    this.#usable = new Map(hosts.filter(([id]) => !this.#unusable.has(id)));
    const usable = [...this.#usable.values()];
    this.#capacity = usable.reduce((sum, { size }) => sum + size, 0);
    this.#dialect = dialectOf(Math.min(WIRE_VERSION, ...usable.map(({ version = 1 }) => version)));
  }

  #checkDrops(): WorkerStartError | undefined {
    const { queue, startTimeoutMs } = this.endpoint;
    const { count = 0, since = 0 } = this.#drops ?? {};
    if (count < MAX_DROPS || systemClock.now() - since < Math.max(startTimeoutMs, LOCK_MS)) return undefined;
    return new WorkerStartError(
      `The jobs of the queue "${queue}" are taken, but no host claims them. ` +
        "Check that no other BullMQ worker serves it, and that the hosts' Redis user may run INFO.",
    );
  }

  #pausedError(ms: number): WorkerStartError {
    return new WorkerStartError(
      `No host has served the queue "${this.endpoint.queue}" for ${ms} ms, and it is paused in BullMQ. ` +
        "Resume it with BullMQ's queue.resume(), or in the dashboard that paused it.",
    );
  }

  #hostlessError(ms: number): WorkerStartError {
    const { queue, address } = this.endpoint;
    return new WorkerStartError(
      `No host has served the queue "${queue}" for ${ms} ms, though Redis answers. ` +
        `Run startHost with the same "connection", "queue" and "prefix".${address.doubt}`,
    );
  }
}
