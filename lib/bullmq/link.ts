import type { Redis, RedisOptions } from 'ioredis';
import { summarize } from '../codec/thrown.js';
import { WorkerStartError } from '../errors.js';
import { afterPoll, systemClock } from '../support/clock.js';
import type { Address } from './address.js';
import { ioredis } from './peers.js';
import { isDemotion, isOutOfMemory, meansTryLater, remedyFor } from './replies.js';
import { NO_KEY, SCRIPTS } from './scripts.js';

type Argument = string | number | Buffer;
type Scripts = Record<`fork_${string}`, (...args: Argument[]) => Promise<unknown>>;

const RETRY_MS = 200;
/** A full Redis has room again as soon as another transfer has been read or refused. */
const MEMORY_TRIES = 8;
const RECONNECT_AND_RESEND = 2;

/** Commands wait out an outage. How long is decided by the beats, not by the client library. */
const PATIENCE: RedisOptions = {
  maxRetriesPerRequest: null,
  retryStrategy: () => RETRY_MS,
  enableOfflineQueue: true,
  autoResendUnfulfilledCommands: true,
  commandTimeout: undefined,
  lazyConnect: false,
  disconnectTimeout: 50,
  // The check fails all waiting commands when Redis is busy, and the detector sends held ones to the old server.
  enableReadyCheck: false,
  failoverDetector: false,
};

export interface LinkOptions {
  /** BullMQ repeats a refused command without a pause, so its link waits by reconnecting. */
  isForWorker?: boolean;
  onTrouble(error: unknown): void;
}

/** One connection to Redis, which comes back by itself. Commands that have to wait can overtake one another. */
export class Link {
  readonly redis: Redis;
  readonly #waits = new Set<() => void>();
  #isClosed = false;
  #isHeld = false;
  #lastError: unknown;

  constructor(
    private readonly address: Address,
    private readonly options: LinkOptions,
  ) {
    const reconnectOnError = (error: Error): false | 2 => {
      const waits = options.isForWorker ? meansTryLater(error) || isOutOfMemory(error) : isDemotion(error);
      if (waits) this.#note(error);
      return waits && RECONNECT_AND_RESEND;
    };
    const settings = { keepAlive: 30_000, ...address.options, ...PATIENCE, reconnectOnError } as object;
    this.redis = address.url ? new ioredis.Redis(address.url, settings) : new ioredis.Redis(settings);
    this.redis.on('error', (error: Error & { command?: { name: string } }) => {
      // ioredis would go on in database 0.
      if (error.command?.name === 'select' && meansTryLater(error)) this.reconnect();
      this.#note(error);
    });
    this.redis.on('connect', () => this.#isHeld && this.#stream?.cork());
    for (const [name, lua] of Object.entries(SCRIPTS)) this.redis.defineCommand(`fork_${name}`, { lua });
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** Strings in the answer come as buffers. */
  run<Answer>(script: keyof typeof SCRIPTS, keys: string[], ...args: Argument[]): Promise<Answer> {
    const scripts = this.redis as unknown as Scripts;
    const all = [...keys, `${keys[0]}${NO_KEY}`];
    return this.patiently(() =>
      scripts[`fork_${script}Buffer`]!(all.length, ...all, ...args),
    ) as Promise<Answer>;
  }

  /** Repeats `command` for as long as Redis says to try later. */
  async patiently<Answer>(command: () => Promise<Answer>): Promise<Answer> {
    for (let memoryTries = 1; ;) {
      try {
        const answer = await command();
        this.#lastError = undefined;
        return answer;
      } catch (error) {
        const waits = meansTryLater(error) || (isOutOfMemory(error) && memoryTries++ < MEMORY_TRIES);
        if (!waits || this.#isClosed) throw error;
        this.#note(error);
        await this.pause(RETRY_MS);
      }
    }
  }

  /** Whether `promise` was fulfilled in time, and before the link was closed. */
  within(ms: number, promise: Promise<unknown>): Promise<boolean> {
    return new Promise<boolean>((resolve, reject) => {
      const end = (): void => {
        cancel();
        this.#waits.delete(end);
        resolve(false);
      };
      // If it was this process that was blocked, the answer is waiting to be read.
      const cancel = systemClock.after(ms, () => afterPoll(end));
      this.#waits.add(end);
      void promise.then(() => resolve(true), reject).finally(end);
      if (this.#isClosed) end();
    });
  }

  /** Resolves after that time, or when the link is closed. */
  async pause(ms: number): Promise<void> {
    await this.within(ms, new Promise(() => undefined));
  }

  /** Sends nothing more until `reconnect`. */
  hold(): void {
    this.#isHeld = true;
    this.#stream?.cork();
  }

  /** Commands without an answer are sent again. */
  reconnect(): void {
    this.#isHeld = false;
    this.#stream?.destroy();
  }

  unreachable(ms: number): WorkerStartError {
    const reason = this.#lastError === undefined ? 'no answer' : this.describe(this.#lastError);
    const remedy = `Check that it is running, and the "connection" option.${this.address.doubt}`;
    return new WorkerStartError(
      `Redis at ${this.#place} was unreachable for ${ms} ms (${reason}). ${remedy}`,
    );
  }

  /** Without a `cause`: the client's errors hold the command that failed, which can be the login. */
  failure(error: unknown): WorkerStartError {
    if (error instanceof WorkerStartError) return error;
    const what = (error as Error | undefined)?.name === 'ReplyError' ? 'refused a command' : 'failed';
    const reason = this.describe(error).replace(/\.?$/, '.');
    return new WorkerStartError(
      `Redis at ${this.#place} ${what}: ${reason}${remedyFor(error)}${this.address.doubt}`,
    );
  }

  describe(error: unknown): string {
    const text = summarize(error instanceof AggregateError ? error.errors[0] : error).replace(
      / script: \w+, on @user_script.*/,
      '',
    );
    const { password } = this.redis.options;
    return password ? text.replaceAll(password, '***') : text;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const end of this.#waits) end();
    const stream = this.#stream;
    const closed = stream && !stream.closed && new Promise((resolve) => stream.once('close', resolve));
    this.redis.disconnect();
    stream?.destroy();
    await closed;
  }

  get #stream(): Redis['stream'] | undefined {
    return this.redis.stream;
  }

  get #place(): string {
    const { path, host, port, sentinels, name } = this.redis.options;
    return sentinels ? `the Sentinel master "${name}"` : (path ?? `${host}:${port}`);
  }

  #note(error: unknown): void {
    this.#lastError = error;
    if (!this.#isClosed) this.options.onTrouble(error);
  }
}
