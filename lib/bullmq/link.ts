import type { Redis, RedisOptions } from 'ioredis';
import { summarize } from '../codec/thrown.js';
import { WorkerStartError } from '../errors.js';
import { afterPoll, systemClock } from '../support/clock.js';
import { ioredis } from './peers.js';
import { SCRIPTS } from './scripts.js';

type Argument = string | number | Buffer;
type Scripts = Record<`fork_${string}`, (...args: Argument[]) => Promise<unknown>>;

/** Commands wait out an outage. How long is decided by the beats, not by the client library. */
const PATIENCE: RedisOptions = {
  maxRetriesPerRequest: null,
  retryStrategy: () => 200,
  enableOfflineQueue: true,
  autoResendUnfulfilledCommands: true,
  commandTimeout: undefined,
  lazyConnect: false,
  disconnectTimeout: 50,
};

export interface Address {
  url: string | undefined;
  options: RedisOptions;
}

/** Never repeats the value in an error, since it may hold a password. */
export function toAddress(connection: object | string): Address {
  const given = typeof connection === 'string' ? { url: connection } : connection;
  if (Reflect.get(given, 'isCluster'))
    throw new TypeError('"connection" cannot be a Redis Cluster. Use one server.');
  const { url, ...options } = (
    'duplicate' in given && 'options' in given ? given.options : given
  ) as RedisOptions & {
    url?: string;
  };
  if (url !== undefined && !(/^rediss?:\/\//.test(url) && URL.canParse(url))) {
    throw new TypeError(
      '"connection" has a URL that is not of the form redis://[user:password@]host[:port][/db].',
    );
  }
  if (options.keyPrefix)
    throw new TypeError('"connection" cannot have a keyPrefix. Put it in the name of the queue.');
  return { url, options };
}

/** One connection to Redis, which comes back by itself. */
export class Link {
  readonly redis: Redis;
  isClosed = false;
  readonly #waits = new Set<() => void>();
  #lastError: unknown;

  constructor({ url, options }: Address) {
    const settings = { keepAlive: 30_000, ...options, ...PATIENCE } as object;
    this.redis = url ? new ioredis.Redis(url, settings) : new ioredis.Redis(settings);
    this.redis.on('error', (error) => (this.#lastError = error));
    this.redis.on('ready', () => (this.#lastError = undefined));
    for (const [name, lua] of Object.entries(SCRIPTS))
      this.redis.defineCommand(`fork_${name}`, { numberOfKeys: 0, lua });
  }

  /** Strings in the answer come as buffers. */
  async run<Answer>(script: keyof typeof SCRIPTS, ...args: Argument[]): Promise<Answer> {
    return (await (this.redis as unknown as Scripts)[`fork_${script}Buffer`]?.(...args)) as Answer;
  }

  /** Rejects unless Redis answers in time, also whatever `greet` asks. */
  async reach(timeoutMs: number, greet?: () => Promise<void>): Promise<void> {
    let answered: boolean;
    try {
      answered = await this.within(timeoutMs, this.redis.ping().then(greet));
    } catch (error) {
      throw this.failure(error);
    }
    if (!answered) throw this.unreachable(timeoutMs);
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
      if (this.isClosed) end();
    });
  }

  unreachable(ms: number): WorkerStartError {
    const reason = this.#lastError === undefined ? 'no answer' : this.#describe(this.#lastError);
    const remedy = 'Check that it is running, and the "connection" option.';
    return new WorkerStartError(
      `Redis at ${this.#place} was unreachable for ${ms} ms (${reason}). ${remedy}`,
    );
  }

  /** Without a `cause`: the client's errors hold the command that failed, which can be the login. */
  failure(error: unknown): WorkerStartError {
    return new WorkerStartError(`Redis at ${this.#place} refused a command: ${this.#describe(error)}`);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const end of this.#waits) end();
    const stream = this.redis.stream as Redis['stream'] | undefined;
    const closed = stream && !stream.closed && new Promise((resolve) => stream.once('close', resolve));
    this.redis.disconnect();
    stream?.destroy();
    await closed;
  }

  get #place(): string {
    const { path, host, port } = this.redis.options;
    return path ?? `${host}:${port}`;
  }

  #describe(error: unknown): string {
    const text = summarize(error instanceof AggregateError ? error.errors[0] : error);
    const { password } = this.redis.options;
    return password ? text.replaceAll(password, '***') : text;
  }
}
