import type { Clock } from '../clock.js';
import { attemptOf, countAttempt } from '../protocol/tasks.js';
import type { RunTicket } from './packer.js';

/** Holds failed tasks, away from any worker, until their next attempt is due. */
export class Retries {
  readonly #timers = new Set<() => void>();
  /** Tasks that failed together wait under one timer for each attempt. */
  readonly #gathering = new Map<number, RunTicket[]>();

  constructor(
    private readonly firstDelayMs: number,
    private readonly clock: Clock,
    private readonly resubmit: (tickets: RunTicket[]) => void,
  ) {}

  add(ticket: RunTicket): void {
    const attempt = attemptOf(ticket);
    const group = this.#gathering.get(attempt) ?? [];
    this.#gathering.set(attempt, group);
    group.push(ticket);
  }

  /** Starts the wait of the tasks that were added. */
  flush(): void {
    if (this.#gathering.size === 0) return;
    for (const [attempt, tickets] of this.#gathering) {
      const cancel = this.clock.after(this.firstDelayMs && this.firstDelayMs * 2 ** (attempt - 1), () => {
        this.#timers.delete(cancel);
        tickets.forEach(countAttempt);
        this.resubmit(tickets);
      });
      this.#timers.add(cancel);
    }
    this.#gathering.clear();
  }

  cancel(): void {
    for (const cancel of this.#timers) cancel();
    this.#timers.clear();
    this.#gathering.clear();
  }
}
