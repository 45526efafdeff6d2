import type { Redis, RedisOptions } from 'ioredis';
import { summarize } from '../../codec/summary.js';
import { WorkerStartError } from '../../errors.js';
import { afterPoll, systemClock } from '../../support/clock.js';
import { ioredis } from '../peers.js';
import { type Address, type Endpoint, PLAIN_REPLIES, withoutOptions } from './address.js';
import { BUFFER_REMEDY, isOutOfMemory, isWrongServer, meansTryLater } from './replies.js';
import { NO_KEY, SCRIPTS } from './scripts.js';

type Argument = string | number | Buffer;
type Scripts = Record<`fork_${string}`, (...args: Argument[]) => Promise<unknown>>;

const RETRY_MS = 200;
/** How often a command is tried on a full Redis, which may have room again once another large value has been read. */
const MEMORY_TRIES = 8;
/** If this many connections in a row end without an answer, Redis is closing them on purpose. */
export const MAX_UNANSWERED = 5;
const RECONNECT_AND_RESEND = 2;

/** Commands wait out an outage. How long is decided by the beats, not by the client library. */
const WAIT_OUT_OUTAGES: RedisOptions = {
  maxRetriesPerRequest: null,
  retryStrategy: () => RETRY_MS,
  enableOfflineQueue: true,
  autoResendUnfulfilledCommands: true,
  autoResubscribe: true,
  commandTimeout: undefined,
  lazyConnect: false,
  disconnectTimeout: 50,
  // This check would fail all waiting commands when Redis is busy.
  enableReadyCheck: false,
  // This detector would send the commands that are held during a failover to the old server.
  failoverDetector: false,
};

export interface LinkOptions {
  /** BullMQ's worker would repeat a refused command without a pause. So its link reconnects instead of passing the refusal on. */
  isForWorker: boolean;
  /** Gives a function that is asked after each answer. If that says no, a failover may undo the command, so it is sent again. */
  confirmerOf(link: Link): (() => Promise<boolean>) | undefined;
  onRedisError(error: unknown): void;
}

/** One connection to Redis, which comes back by itself. Commands that have to wait can overtake one another. */
export class Link {
  readonly redis: Redis;
  /** BullMQ's worker waits for jobs on a `duplicate` of its connection, which has to move and close with this one. */
  readonly #duplicates: Redis[] = [];
  readonly #waits = new Set<() => void>();
  readonly #confirm: (() => Promise<boolean>) | undefined;
  #isClosed = false;
  #isHeld = false;
  #hasBeenReady = false;
  #unansweredCount = 0;
  #lastError: unknown;
  #refusal: WorkerStartError | undefined;

  constructor(
    private readonly address: Address,
    private readonly options: LinkOptions,
  ) {
    const reconnectOnError = (error: Error): false | 2 => {
      const waits = options.isForWorker ? meansTryLater(error) || isOutOfMemory(error) : isWrongServer(error);
      if (waits) this.#note(error);
      return waits && RECONNECT_AND_RESEND;
    };
    const fixed = { ...WAIT_OUT_OUTAGES, ...PLAIN_REPLIES, reconnectOnError };
    const settings = { keepAlive: 30_000, ...address.options, ...fixed } as object;
    const url = address.url && withoutOptions(address.url, Object.keys(fixed));
    const redis = url ? new ioredis.Redis(url, settings) : new ioredis.Redis(settings);
    this.redis = redis;
    this.#confirm = options.confirmerOf(this);
    redis.on('error', (error: Error & { command?: { name: string } }) => {
      if (error.command?.name === 'select') this.#selectFailed(error);
      this.#note(error);
    });
    redis.on('connect', () => this.#isHeld && this.stream?.cork());
    redis.on('ready', () => {
      this.#hasBeenReady = true;
      this.#unansweredCount++;
    });
    for (const [name, lua] of Object.entries(SCRIPTS)) redis.defineCommand(`fork_${name}`, { lua });
    const duplicate: (options?: object) => Redis = redis.duplicate.bind(redis);
    Reflect.set(redis, 'duplicate', (override?: object) => {
      this.#duplicates.push(duplicate(override));
      return this.#duplicates.at(-1);
    });
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** The socket. It is another one after each reconnection. */
  get stream(): Redis['stream'] | undefined {
    return this.redis.stream;
  }

  /** How many connections have been made since Redis last answered a command. */
  get unansweredCount(): number {
    return this.#unansweredCount;
  }

  /** Where Redis is, for messages. */
  get endpoint(): string {
    const { path, host, port, sentinels, name } = this.redis.options;
    return sentinels ? `the Sentinel master "${name}"` : (path ?? `${host}:${port}`);
  }

  /** Runs a script, and waits out any outage. */
  run<Answer>(script: keyof typeof SCRIPTS, keys: string[], ...args: Argument[]): Promise<Answer> {
    return this.withRetry(() => this.runOnce<Answer>(script, keys, ...args));
  }

  runOnce<Answer>(script: keyof typeof SCRIPTS, keys: string[], ...args: Argument[]): Promise<Answer> {
    const scripts = this.redis as unknown as Scripts;
    const all = [...keys, `${keys[0]}${NO_KEY}`];
    return scripts[`fork_${script}`]!(all.length, ...all, ...args) as Promise<Answer>;
  }

  /** Repeats `command` for as long as Redis says to try later. */
  async withRetry<Answer>(command: () => Promise<Answer>): Promise<Answer> {
    for (let memoryTries = 1; ;) {
      try {
        const answer = await command();
        this.#lastError = undefined;
        this.#unansweredCount = 0;
        if (!this.#confirm || (await this.#confirm())) return answer;
      } catch (error) {
        const waits = meansTryLater(error) || (isOutOfMemory(error) && memoryTries++ < MEMORY_TRIES);
        if (!waits || this.#isClosed) throw this.#refusal ?? error;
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
      // If the time ran out because this process was blocked, the answer may be waiting in the socket, so that is read first.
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
    this.stream?.cork();
  }

  /** Commands without an answer are sent again. */
  reconnect(): void {
    this.#isHeld = false;
    this.stream?.destroy();
  }

  /** Goes to another node of a cluster. ioredis reads its options anew for each connection. */
  moveTo(endpoint: Endpoint): void {
    for (const redis of [this.redis, ...this.#duplicates]) {
      Object.assign(redis.options, endpoint);
      (redis.stream as Redis['stream'] | undefined)?.destroy();
    }
  }

  /** Closes the link, and fails its commands with this error. */
  giveUp(error: WorkerStartError): void {
    this.#refusal = error;
    void this.close();
  }

  unreachable(ms: number): WorkerStartError {
    if (this.#refusal) return this.#refusal;
    const isShutOut = this.#lastError === undefined && this.#unansweredCount > MAX_UNANSWERED;
    const reason = this.#lastError === undefined ? 'no answer' : this.describe(this.#lastError);
    const remedy = isShutOut
      ? `It closed ${this.#unansweredCount} connections in a row. ${BUFFER_REMEDY}`
      : `Check that it is running, and the "connection" option.${this.address.hint}`;
    return new WorkerStartError(
      `Redis at ${this.endpoint} was unreachable for ${ms} ms (${reason}). ${remedy}`,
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
    for (const duplicate of this.#duplicates) {
      // BullMQ would connect the duplicate again, and so keep the program alive.
      duplicate.connect = () => Promise.reject(new Error('Connection is closed.'));
      duplicate.on('error', () => undefined).disconnect();
    }
    const { stream } = this;
    const closed = stream && !stream.closed && new Promise((resolve) => stream.once('close', resolve));
    this.redis.disconnect();
    stream?.destroy();
    await closed;
  }

  /** When Redis refuses the wanted database, ioredis would go on in database 0. */
  #selectFailed(error: Error): void {
    if (this.#hasBeenReady || !/DB index|cluster mode|NOPERM/.test(error.message)) return this.reconnect();
    this.giveUp(
      new WorkerStartError(
        `Redis at ${this.endpoint} refuses database ${this.redis.options.db}: ${this.describe(error)}. ` +
          'Name one that it has in "connection". A Redis Cluster has only database 0.',
      ),
    );
  }

  #note(error: unknown): void {
    this.#lastError = error;
    if (!this.#isClosed) this.options.onRedisError(error);
  }
}
