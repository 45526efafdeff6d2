import PQueue from 'p-queue';
import { WorkerStartError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import type { QueueLocation } from '../options.js';
import { MAX_SMALL_BYTES } from '../wire.js';
import { type Address, type Endpoint, toAddress } from './address.js';
import { SlotWatch } from './cluster.js';
import { RedisKeys } from './keys.js';
import { Link, MAX_UNANSWERED } from './link.js';
import { BUFFER_REMEDY, isForbidden, isWrongServer, remedyFor } from './replies.js';
import { Sentinels } from './sentinels.js';

/** A connection that has lasted this long was not closed for what it was sending. */
const SHORT_LIFE_MS = 10_000;

/** Which queue, on which Redis. */
export interface QueueAddress {
  address: Address;
  queue: string;
  prefix: string | undefined;
}

export function toQueueAddress({ connection, queue, prefix }: QueueLocation): QueueAddress {
  return { address: toAddress(connection), queue, prefix };
}

type Purpose = 'control' | 'bulk' | 'reader' | 'subscriber' | 'worker';

/** All connections of one host, or of one run on a client. They move to a new server together. */
export class Links {
  /** For beats, locks and all else that is small. It must never wait behind a transfer. */
  readonly control: Link;
  /** Pieces are fetched one at a time, or the answers would add up in Redis's buffer for the connection. */
  readonly fetches = new PQueue({ concurrency: 1 });
  readonly #all = new Map<Link, Purpose>();
  readonly #sentinels: Sentinels | undefined;
  #slotWatch: SlotWatch | undefined;
  #keys: RedisKeys;
  #bulk: Link | undefined;
  #isHeld = false;
  #isClosed = false;

  constructor(
    private readonly where: QueueAddress,
    private readonly onRedisError: (error: WorkerStartError) => void = () => undefined,
  ) {
    this.#keys = new RedisKeys(where.queue, where.prefix, false);
    const { options } = where.address;
    if (options.sentinels)
      this.#sentinels = new Sentinels(options, this.#keys, (isHeld) => this.#setHeld(isHeld));
    this.control = this.open('control');
  }

  /** The names are final only once `reach` has found out whether Redis is a cluster. */
  get keys(): RedisKeys {
    return this.#keys;
  }

  /** The link for sending or fetching this many bytes. */
  toCarry(size: number): Link {
    if (size <= MAX_SMALL_BYTES || this.#isClosed) return this.control;
    if (!this.#bulk || this.#bulk.isClosed) this.#bulk = this.open('bulk');
    return this.#bulk;
  }

  open(purpose: Purpose): Link {
    const isConfirmed = purpose !== 'subscriber' && purpose !== 'worker';
    const link = new Link(this.where.address, {
      isForWorker: purpose === 'worker',
      confirmerOf: (self) => (isConfirmed ? this.#sentinels?.confirmerOf(self) : undefined),
      onRedisError: (error) => {
        this.#slotWatch?.review();
        if (purpose === 'control' && isWrongServer(error)) this.#reconnectReaders();
        this.onRedisError(this.failure(error));
      },
    });
    if (this.#isHeld) link.hold();
    if (this.#slotWatch?.owner) link.moveTo(this.#slotWatch.owner);
    if (purpose === 'bulk' || purpose === 'reader') this.#giveUpIfShutOut(link);
    if (this.#isClosed) void link.close();
    this.#all.set(link, purpose);
    return link;
  }

  /** Connects, and then calls `greet`. Rejects unless both are done in time. */
  async reach(timeoutMs: number, greet: () => Promise<void>): Promise<void> {
    const { control } = this;
    const ask = async (): Promise<void> => {
      // Any one of a `Cluster`'s nodes may be down, so the others are asked before the first is waited for.
      if (this.where.address.cluster) await this.#enterCluster();
      await this.#sentinels?.ready;
      const info = await control.withRetry(() => control.redis.info('server')).catch(explainInfo);
      if (!this.#slotWatch && /^(redis|server)_mode:cluster/m.test(info)) await this.#enterCluster();
      await greet();
    };
    const isAnswered = await control.within(timeoutMs, ask()).catch((error: unknown) => {
      throw this.failure(error);
    });
    if (!isAnswered) throw control.unreachable(timeoutMs);
  }

  /** The error to show to the user. It has no `cause`, since those of ioredis hold the failed command, which can be the login. */
  failure(error: unknown): WorkerStartError {
    if (error instanceof WorkerStartError) return error;
    const what = (error as Error | undefined)?.name === 'ReplyError' ? 'refused a command' : 'failed';
    const reason = this.control.describe(error).replace(/\.?$/, '.');
    const advice = remedyFor(error, this.#keys) + this.where.address.hint;
    return new WorkerStartError(`Redis at ${this.control.endpoint} ${what}: ${reason}${advice}`);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#sentinels?.close();
    this.#slotWatch?.close();
    await Promise.all([...this.#all.keys()].map((link) => link.close()));
  }

  async #enterCluster(): Promise<void> {
    const { address, queue, prefix } = this.where;
    this.#keys = new RedisKeys(queue, prefix, true);
    if (this.#isClosed) return;
    const moved = (endpoint: Endpoint): void => this.#all.forEach((_purpose, link) => link.moveTo(endpoint));
    this.#slotWatch = new SlotWatch(this.control, address, this.#keys.hosts, moved);
    await this.#slotWatch.find();
  }

  /** Links that only read are never refused, and so would not learn that their server has become a replica. */
  #reconnectReaders(): void {
    for (const [link, purpose] of this.#all)
      if (purpose === 'reader' || purpose === 'subscriber') link.reconnect();
  }

  #setHeld(isHeld: boolean): void {
    this.#isHeld = isHeld;
    for (const link of this.#all.keys()) link[isHeld ? 'hold' : 'reconnect']();
  }

  /**
   * Redis closes a connection whose buffers are over a limit, without a word, and ioredis then sends the same command
   * again for ever. That differs from an outage in that the control link stays up meanwhile.
   */
  #giveUpIfShutOut(link: Link): void {
    let last: { at: number; controlStream: unknown } | undefined;
    let count = 0;
    link.redis.on('ready', () => {
      const [at, controlStream] = [systemClock.now(), this.control.stream];
      const isControlUp = this.control.redis.status === 'ready' && controlStream === last?.controlStream;
      if (link.unansweredCount <= 1) count = 0;
      else if (last && isControlUp && at - last.at < SHORT_LIFE_MS) count++;
      last = { at, controlStream };
      if (count < MAX_UNANSWERED) return;
      const problem = `Redis at ${link.endpoint} keeps closing the connection that carries a large value.`;
      link.giveUp(new WorkerStartError(`${problem} ${BUFFER_REMEDY}`));
    });
  }
}

function explainInfo(error: unknown): never {
  if (!isForbidden(error) || !/\binfo\b/i.test(String(error))) throw error;
  throw new WorkerStartError(
    'This Redis user may not run INFO, without which a restart of Redis could go unnoticed and repeat tasks. ' +
      'Give it the permission +info.',
  );
}
