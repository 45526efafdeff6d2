import type { Redis } from 'ioredis';
import { systemClock } from '../../support/clock.js';
import { ioredis } from '../peers.js';
import type { Address, Endpoint } from './address.js';
import type { Link } from './link.js';
import { meansTryLater } from './replies.js';

const ANSWER_MS = 2000;
const RETRY_MS = 200;
/** How often to ask for the owner. A master that vanishes closes no connection, so nothing else shows that it was replaced. */
const REVIEW_MS = 5000;

type SlotRange = [first: number, last: number, ...nodes: [host: string | null, port: number, ...unknown[]][]];

const nameOf = ({ host, port }: Endpoint): string => `${host}:${port}`;

/**
 * Follows which node of a Redis Cluster owns a queue's slot. All of a queue's keys are in that one slot, so ordinary
 * connections to its owner do, and they wait out an outage just as they do on a single Redis.
 */
export class SlotWatch {
  #owner: Endpoint | undefined;
  #nodes: Endpoint[];
  readonly #seeds: Endpoint[];
  #asker: Redis | undefined;
  #asking: Promise<void> | undefined;
  readonly #stopReviewing: () => void;

  constructor(
    private readonly control: Link,
    private readonly address: Address,
    private readonly key: string,
    private readonly onMoved: (owner: Endpoint) => void,
  ) {
    const { host = '', port = 0 } = control.redis.options;
    this.#nodes = this.#seeds = address.cluster?.nodes ?? [{ host, port }];
    this.#stopReviewing = systemClock.every(REVIEW_MS, () => this.review());
  }

  get owner(): Endpoint | undefined {
    return this.#owner;
  }

  /** Resolves once the owner is known. Rejects if the nodes refuse to tell. */
  async find(): Promise<void> {
    while (!this.control.isClosed) {
      await this.#ask();
      if (this.#owner) return;
      await this.control.pause(RETRY_MS);
    }
  }

  review(): void {
    this.#ask().catch(() => undefined);
  }

  close(): void {
    this.#stopReviewing();
    this.#asker?.disconnect();
  }

  #ask(): Promise<void> {
    return (this.#asking ??= this.#askInTurn().finally(() => (this.#asking = undefined)));
  }

  async #askInTurn(): Promise<void> {
    for (const node of new Map(
      [...this.#nodes, ...this.#seeds].map((each) => [nameOf(each), each]),
    ).values()) {
      if (this.control.isClosed) return;
      const owner = await this.#askNode(node).catch((error: unknown) => {
        if ((error as Error).name === 'ReplyError' && !meansTryLater(error)) throw error;
      });
      if (!owner) continue;
      const hasMoved = !this.#owner || nameOf(owner) !== nameOf(this.#owner);
      this.#owner = owner;
      const { host, port } = this.control.redis.options;
      if (hasMoved && nameOf(owner) !== `${host}:${port}`) this.onMoved(owner);
      return;
    }
  }

  async #askNode(node: Endpoint): Promise<Endpoint | undefined> {
    const asker = new ioredis.Redis({
      ...(this.control.redis.options as object),
      ...node,
      connectTimeout: ANSWER_MS,
      commandTimeout: ANSWER_MS,
      retryStrategy: () => null,
      reconnectOnError: null,
    });
    this.#asker = asker.on('error', () => undefined);
    try {
      const [slot, ranges] = (await Promise.all([
        asker.cluster('KEYSLOT', this.key),
        asker.cluster('SLOTS'),
      ])) as [number, SlotRange[]];
      // A node that does not know its own address leaves it empty.
      const endpointsOf = ([, , ...nodes]: SlotRange): Endpoint[] =>
        nodes.map(([host, port]) => this.#translate({ host: host || node.host, port: Number(port) }));
      const range = ranges.find(([first, last]) => +first <= +slot && +slot <= +last);
      if (!range) return undefined;
      // The owner comes first, since it is the first to know that it has given the slot away.
      this.#nodes = [range, ...ranges].flatMap(endpointsOf);
      return this.#nodes[0];
    } finally {
      asker.disconnect();
    }
  }

  #translate(endpoint: Endpoint): Endpoint {
    const natMap = this.address.cluster?.natMap;
    return (typeof natMap === 'function' ? natMap(nameOf(endpoint)) : natMap?.[nameOf(endpoint)]) ?? endpoint;
  }
}
