import type { Redis, RedisOptions } from 'ioredis';
import { systemClock } from '../../support/clock.js';
import { ioredis } from '../peers.js';
import { PLAIN_REPLIES } from './address.js';
import type { RedisKeys } from './keys.js';
import type { Link } from './link.js';
import { isForbidden } from './replies.js';

const POLL_MS = 100;
const ANSWER_MS = 1000;
/** How long to wait for replicas. One that has just been loaded can take a second to get its first write. */
const REPLICA_MS = 2000;
/** The longest that commands are held for a failover. It is less than a lock lasts, or batches would be lost meanwhile. */
const MAX_HOLD_MS = 10_000;

/** The master as Sentinel names it. Each Sentinel gives an id, which can be missing or stale for ten seconds after a change. */
interface Master {
  address: string;
  serverIds: (string | undefined)[];
}

/**
 * Keeps Sentinel's failovers from losing anything. Sentinel promotes a replica without waiting for it to catch up, and
 * the old master goes on taking writes for seconds after that. So an answer counts only once the replicas have the writes
 * behind it. BullMQ's own commands cannot wait for that, so all links are held as soon as a failover is announced.
 */
export class Sentinels {
  /** Resolves once later failovers will be announced. */
  readonly ready: Promise<unknown>;
  readonly #name: string;
  readonly #subscribers: Redis[];
  readonly #askers: Redis[];
  /** The server that passed the last check, and how many replicas were following it. */
  #master: { serverId: string; replicaCount: number } | undefined;
  /** The master's address when all links last connected, and the id of the server that had the role before. */
  #address: string | undefined;
  #replacedId: string | undefined;
  #isFailingOver = false;
  #isClosed = false;

  constructor(
    options: RedisOptions,
    private readonly keys: RedisKeys,
    /** Is told when a failover begins, and when it has ended. */
    private readonly holdLinks: (isHeld: boolean) => void,
  ) {
    this.#name = options.name ?? '';
    const connect = (address: object): Redis =>
      new ioredis.Redis({
        username: options.sentinelUsername,
        password: options.sentinelPassword,
        tls: options.sentinelTLS,
        port: 26379,
        ...address,
        ...PLAIN_REPLIES,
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
    this.ready = Promise.all(this.#subscribers.map(subscribe));
  }

  /** Gives a function that tells whether all that a link has been answered so far would survive a failover. */
  confirmerOf(link: Link): () => Promise<boolean> {
    // WAIT blocks its connection, so checks go one at a time. All answers that come during one check share the next.
    let current: Promise<unknown> = Promise.resolve();
    let next: Promise<boolean> | undefined;
    const start = (): Promise<boolean> => {
      next = undefined;
      const checking = this.#check(link);
      current = checking.catch(() => undefined);
      return checking;
    };
    return async () => {
      const { stream } = link;
      // After a reconnection the check may have been of another server.
      return (await (next ??= current.then(start))) && stream === link.stream;
    };
  }

  close(): void {
    this.#isClosed = true;
    for (const redis of [...this.#subscribers, ...this.#askers]) redis.disconnect();
  }

  async #check(link: Link): Promise<boolean> {
    const [serverId, replicaCount] = await link.runOnce<[string, number]>('touch', [this.keys.hosts]);
    const upToDateCount =
      replicaCount &&
      (await link.redis.wait(replicaCount, REPLICA_MS).catch((error: unknown) => {
        if (isForbidden(error)) return replicaCount;
        throw error;
      }));
    // A replica that has stopped following is either down or promoted, and only Sentinel knows which.
    const known = this.#master;
    const isAsBefore = known?.serverId === serverId && replicaCount >= known.replicaCount;
    const needsCheck = serverId && !(isAsBefore && upToDateCount >= replicaCount);
    if (needsCheck && !(await this.#isMaster(serverId))) {
      await this.#follow();
      return false;
    }
    this.#master = { serverId, replicaCount };
    return true;
  }

  /** Gives true also if Sentinel cannot tell, since there is then no better server to go to. */
  async #isMaster(serverId: string): Promise<boolean> {
    const master = await this.#settledMaster();
    if (!master) return true;
    if (master.address === this.#address && serverId !== this.#replacedId) return true;
    if (!master.serverIds.includes(serverId)) return false;
    this.#address ??= master.address;
    return true;
  }

  async #follow(): Promise<void> {
    if (this.#isFailingOver) return;
    this.#isFailingOver = true;
    this.holdLinks(true);
    const previousId = this.#master?.serverId;
    const { address = this.#address } = (await this.#settledMaster()) ?? {};
    if (this.#address && address !== this.#address) this.#replacedId = previousId;
    this.#address = address;
    this.#isFailingOver = false;
    this.holdLinks(false);
  }

  /** Waits until all Sentinels that answer name the same master, and none is replacing it. Gives nothing if they never do. */
  async #settledMaster(): Promise<Master | undefined> {
    for (const deadline = systemClock.now() + MAX_HOLD_MS; systemClock.now() < deadline;) {
      const answers = await Promise.allSettled(
        this.#askers.map((redis) => redis.call('SENTINEL', 'MASTER', this.#name)),
      );
      // A Sentinel that refuses this question will not answer it later either.
      const isRefusal = (answer: PromiseSettledResult<unknown>): boolean =>
        answer.status === 'rejected' && (answer.reason as Error).name === 'ReplyError';
      if (this.#isClosed || answers.every(isRefusal)) break;
      const masters = answers.flatMap((answer) =>
        answer.status === 'fulfilled' ? [fieldsOf(answer.value)] : [],
      );
      const [address, ...others] = new Set(masters.map((each) => `${each.get('ip')}:${each.get('port')}`));
      const isReplacing = masters.some((master) => master.get('flags')?.includes('failover_in_progress'));
      if (address && others.length === 0 && !isReplacing)
        return { address, serverIds: masters.map((master) => master.get('runid')) };
      await new Promise<void>((resolve) => systemClock.after(POLL_MS, resolve));
    }
    return undefined;
  }
}

function fieldsOf(answer: unknown): Map<string, string | undefined> {
  const list = (Array.isArray(answer) ? answer : Object.entries(answer as object).flat()) as string[];
  return new Map(list.flatMap((name, i) => (i % 2 === 0 ? [[name, list[i + 1]] as const] : [])));
}
