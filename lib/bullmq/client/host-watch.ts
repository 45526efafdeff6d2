import { WorkerStartError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import { type HostStatus, LOCK_MS, PRESENCE_MS, WIRE_VERSION } from '../wire.js';
import type { Endpoint } from './mailbox.js';

/** More than an outage or a leaving host can explain, if no batch is claimed in between. */
const MAX_DROPS = 20;

/** What a run knows of its hosts: how much they can take, what they speak, and whether it is waiting in vain. */
export class HostWatch {
  #hosts: HostStatus[] = [];
  #hasSeenHost = false;
  #hostlessSince: number | undefined;
  #drops: { count: number; since: number } | undefined;

  constructor(private readonly endpoint: Endpoint) {}

  get capacity(): number {
    return this.#hosts.reduce((sum, { size }) => sum + size, 0);
  }

  /** Any host can be given any job, so batches are written for the oldest. */
  get version(): number {
    return Math.min(WIRE_VERSION, ...this.#hosts.map(({ version = 1 }) => version));
  }

  dropped(): void {
    (this.#drops ??= { count: 0, since: systemClock.now() }).count++;
  }

  reported(): void {
    this.#drops = undefined;
  }

  /** `isWaiting`: the run has tasks, and no host has one. Gives an error once that has lasted too long. */
  beat(hosts: HostStatus[], isWaiting: boolean): WorkerStartError | undefined {
    const { queue, startTimeoutMs, address } = this.endpoint;
    const now = systemClock.now();
    this.#hosts = hosts;
    this.#hasSeenHost ||= hosts.length > 0;
    this.#hostlessSince = isWaiting && hosts.length === 0 ? (this.#hostlessSince ?? now) : undefined;
    if (!isWaiting) this.#drops = undefined;
    // After an outage, the hosts need a moment to show themselves again.
    const limitMs = Math.max(startTimeoutMs, this.#hasSeenHost ? PRESENCE_MS / 2 : 0);
    if (now - (this.#hostlessSince ?? now) >= limitMs) {
      return new WorkerStartError(
        `No host has served the queue "${queue}" for ${limitMs} ms, though Redis answers. ` +
          `Run startHost with the same "connection" and "queue".${address.doubt}`,
      );
    }
    const drops = this.#drops;
    if (!drops || drops.count < MAX_DROPS || now - drops.since < Math.max(startTimeoutMs, LOCK_MS))
      return undefined;
    return new WorkerStartError(
      `The jobs of the queue "${queue}" are taken, but no host claims them. ` +
        "Check that no other BullMQ worker serves it, and that the hosts' Redis user may run INFO.",
    );
  }
}
