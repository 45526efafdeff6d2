import { WorkerStartError } from '../errors.js';
import type { Address } from './address.js';
import { Link } from './link.js';
import { isDemotion, isForbidden } from './replies.js';
import { Sentinels } from './sentinels.js';
import { MAX_SMALL_BYTES } from './wire.js';

/** All connections of one host, or of one run on a client. They move to a new server together. */
export class Links {
  /** For beats, locks and all else that is small. It must never wait behind a transfer. */
  readonly control: Link;
  readonly #all: Link[] = [];
  /** Those that never write, and so would not learn that their server has been demoted. */
  readonly #readers: Link[] = [];
  readonly #sentinels: Sentinels | undefined;
  #bulk: Link | undefined;
  #isHeld = false;

  constructor(
    private readonly address: Address,
    private readonly onTrouble: (error: WorkerStartError) => void = () => undefined,
  ) {
    this.control = this.#open(false);
    if (!address.options.sentinels) return;
    this.#sentinels = new Sentinels(address.options, {
      began: () => this.#setHeld(true),
      ended: () => this.#setHeld(false),
    });
  }

  /** The link for sending or fetching this many bytes. */
  toCarry(size: number): Link {
    return size <= MAX_SMALL_BYTES || this.control.isClosed
      ? this.control
      : (this.#bulk ??= this.#open(false));
  }

  openReader(): Link {
    const link = this.#open(false);
    this.#readers.push(link);
    return link;
  }

  openForWorker(): Link {
    return this.#open(true);
  }

  /** Rejects unless Redis answers in time, also whatever `greet` asks. */
  async reach(timeoutMs: number, greet: () => Promise<void>): Promise<void> {
    const { control } = this;
    const ask = async (): Promise<void> => {
      await this.#sentinels?.ready;
      await control.patiently(() => control.redis.info('server')).catch(explainInfo);
      await greet();
    };
    const isAnswered = await control.within(timeoutMs, ask()).catch((error: unknown) => {
      throw control.failure(error);
    });
    if (!isAnswered) throw control.unreachable(timeoutMs);
  }

  async close(): Promise<void> {
    this.#sentinels?.close();
    await Promise.all(this.#all.map((link) => link.close()));
  }

  #open(isForWorker: boolean): Link {
    const link: Link = new Link(this.address, {
      isForWorker,
      onTrouble: (error) => {
        if (link === this.control && isDemotion(error))
          for (const reader of this.#readers) reader.reconnect();
        this.onTrouble(link.failure(error));
      },
    });
    if (this.#isHeld) link.hold();
    this.#all.push(link);
    return link;
  }

  #setHeld(isHeld: boolean): void {
    this.#isHeld = isHeld;
    for (const link of this.#all) link[isHeld ? 'hold' : 'reconnect']();
  }
}

function explainInfo(error: unknown): never {
  if (!isForbidden(error)) throw error;
  throw new WorkerStartError(
    'This Redis user may not run INFO, without which a restart of Redis could go unnoticed and repeat tasks. ' +
      'Give it the permission +info.',
  );
}
