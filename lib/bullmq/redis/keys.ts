import { WorkerStartError } from '../../errors.js';

const BULLMQ_PREFIX = 'bull';

/** The part of a key that decides its slot in a Redis Cluster, if the key has such a part. */
function hashTagOf(key: string): string | undefined {
  return /^[^{]*\{([^}]+)\}/.exec(key)?.[1];
}

/** The names of one queue's keys and channels. */
export class RedisKeys {
  /** The queue's name as BullMQ knows it. */
  readonly queue: string;
  readonly prefix: string;
  /** A hash with the last beat of each host. */
  readonly hosts: string;
  /** A hash with the counts of each run's tasks, for `queueStatistics`. */
  readonly runs: string;
  /** The channel that tells hosts at once that a run is over (its id), or has paused (its id and its last batch's number). */
  readonly signals: string;
  readonly #base: string;

  constructor(queue: string, prefix: string | undefined, isCluster: boolean) {
    this.prefix = prefix ?? BULLMQ_PREFIX;
    const needsTag = isCluster && !hashTagOf(`${this.prefix}:${queue}`);
    this.queue = needsTag ? `{${queue}}` : queue;
    this.#base = `${this.prefix === BULLMQ_PREFIX ? '' : `${prefix}:`}fork-reactor:${this.queue}:`;
    this.hosts = `${this.#base}hosts`;
    this.runs = `${this.#base}runs`;
    this.signals = `${this.#base}signals`;
    const tag = hashTagOf(this.#base);
    if (isCluster && (!tag || tag !== hashTagOf(`${this.prefix}:${this.queue}:`))) {
      throw new WorkerStartError(
        'The braces in "prefix" or "queue" would spread the keys over several slots of this Redis Cluster. ' +
          'Leave them out, or put one pair around a word.',
      );
    }
  }

  /** What a Redis user must be allowed for this queue, in the words of ACL SETUSER. */
  get accessRules(): string {
    const pattern = (start: string): string => `${start.replace(/[*?[\]\\]/g, '\\$&')}*`;
    return `~${pattern(`${this.prefix}:${this.queue}:`)} ~${pattern(this.#base)} &${pattern(this.#base)}`;
  }

  /**
   * A hash of the run's spec, with a field for each batch that is out: open, or the claim of a host.
   * The run's client subscribes to a channel of the same name, which shows that its process is alive.
   */
  run(runId: string): string {
    return `${this.#base}run:${runId}`;
  }

  /** A stream of what hosts report, which only the client trims. */
  inbox(runId: string): string {
    return `${this.#base}inbox:${runId}`;
  }
}
