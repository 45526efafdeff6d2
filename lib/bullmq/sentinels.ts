import type { Redis, RedisOptions } from 'ioredis';
import { systemClock } from '../support/clock.js';
import { ioredis } from './peers.js';

const POLL_MS = 100;
const ANSWER_MS = 1000;
/** Less than a lock lasts. */
const MAX_HOLD_MS = 10_000;

export interface FailoverListener {
  began(): void;
  ended(): void;
}

/**
 * Tells of Sentinel's failovers. The old master goes on taking writes for seconds after its replica has been
 * promoted, and those are lost. Sentinel announces a failover just before, which is the time to stop writing.
 */
export class Sentinels {
  /** Resolves once a failover that is under way already would have been told. */
  readonly ready: Promise<unknown>;
  readonly #name: string;
  readonly #subscribers: Redis[];
  readonly #askers: Redis[];
  #isFailingOver = false;
  #isClosed = false;

  constructor(
    options: RedisOptions,
    private readonly listener: FailoverListener,
  ) {
    this.#name = options.name ?? '';
    const connect = (address: object): Redis =>
      new ioredis.Redis({
        username: options.sentinelUsername,
        password: options.sentinelPassword,
        tls: options.sentinelTLS,
        port: 26379,
        ...address,
        enableReadyCheck: false,
        maxRetriesPerRequest: 0,
        commandTimeout: ANSWER_MS,
        disconnectTimeout: 50,
      }).on('error', () => undefined);
    this.#subscribers = (options.sentinels ?? []).map(connect);
    this.#askers = (options.sentinels ?? []).map(connect);
    const subscribe = (redis: Redis): Promise<unknown> =>
      redis.subscribe('+try-failover', '+switch-master').catch(() => undefined);
    for (const redis of this.#subscribers) {
      redis.on('ready', () => void subscribe(redis));
      redis.on('message', (channel: string, text: string) => {
        if (text.split(' ')[channel === '+try-failover' ? 1 : 0] === this.#name) void this.#follow();
      });
    }
    this.ready = Promise.all(this.#subscribers.map(subscribe)).then(async () => {
      if (!(await this.#isSettled())) void this.#follow();
    });
  }

  close(): void {
    this.#isClosed = true;
    for (const redis of [...this.#subscribers, ...this.#askers]) redis.disconnect();
  }

  async #follow(): Promise<void> {
    if (this.#isFailingOver) return;
    this.#isFailingOver = true;
    this.listener.began();
    const deadline = systemClock.now() + MAX_HOLD_MS;
    while (!this.#isClosed && systemClock.now() < deadline && !(await this.#isSettled())) {
      await new Promise<void>((resolve) => systemClock.after(POLL_MS, resolve));
    }
    this.#isFailingOver = false;
    this.listener.ended();
  }

  /** Whether all that answer name the same master, and none is replacing it. */
  async #isSettled(): Promise<boolean> {
    const answers = await Promise.allSettled(
      this.#askers.map((redis) => redis.call('SENTINEL', 'MASTER', this.#name)),
    );
    const masters = answers.flatMap((answer) =>
      answer.status === 'fulfilled' ? [fieldsOf(answer.value)] : [],
    );
    const places = new Set(masters.map((master) => `${master.get('ip')}:${master.get('port')}`));
    return (
      places.size <= 1 && !masters.some((master) => master.get('flags')?.includes('failover_in_progress'))
    );
  }
}

function fieldsOf(answer: unknown): Map<string, string | undefined> {
  const list = (Array.isArray(answer) ? answer : Object.entries(answer as object).flat()) as string[];
  return new Map(list.flatMap((name, i) => (i % 2 === 0 ? [[name, list[i + 1]] as const] : [])));
}
