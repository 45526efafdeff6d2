import type { Batch } from '../../protocol/batch.js';
import { adapterFor, type WireAdapter } from '../adapters/index.js';
import type { JobQueue } from '../bullmq-internals.js';
import type { Links } from '../redis/links.js';
import { storePieces } from '../redis/pieces.js';
import { type BatchHints, PIECE_BYTES, type RemoteRunSpec, WIRE_VERSION } from '../wire.js';

/** What the parts of a `Mailbox` share. */
export interface RunAccess {
  runId: string;
  links: Links;
  queue: JobQueue;
  /** Ends the run if `work` fails. */
  guard(work: Promise<unknown>): void;
}

interface Unoffered {
  jobId: string;
  tasks: Buffer;
  adapter: WireAdapter;
  hints: BatchHints;
}

/** Puts a run's batches into Redis, takes back those that nobody has claimed, and knows which jobs exist. */
export class Outbox {
  /** The jobs that are out, and whether BullMQ has each yet. */
  readonly #out = new Map<string, boolean>();
  /** Jobs that have ended, which BullMQ may still hold. */
  readonly #ended = new Set<string>();
  readonly #unoffered: Unoffered[] = [];
  readonly #storedSpecs = new Map<WireAdapter, Promise<unknown>>();
  /** The offer under way. Offers must not overtake one another, since Redis takes one with a lower number for a repeat. */
  #offering: Promise<void> | undefined;
  #isPumping = false;
  #batchCount = 0;
  #offeredCount = 0;

  constructor(
    private readonly access: RunAccess,
    private readonly spec: RemoteRunSpec,
  ) {}

  /** How many batches Redis has confirmed. If it later knows of fewer, it has lost data. */
  get offeredCount(): number {
    return this.#offeredCount;
  }

  get outIds(): string[] {
    return [...this.#out.keys()];
  }

  get addedIds(): string[] {
    return this.outIds.filter((jobId) => this.#out.get(jobId));
  }

  get endedIds(): string[] {
    return [...this.#ended];
  }

  /** Gives the id of the batch's job. Throws if hosts of that version cannot run it. */
  send(batch: Batch, adapter: WireAdapter, hints: BatchHints): string {
    const tasks = adapter.encodeBatch(batch);
    this.#storeSpec(adapter);
    // Hosts of every later version can take this batch too, and each looks for the spec in its own field.
    for (let version = adapter.version + 1; version <= WIRE_VERSION; version++)
      this.#storeSpec(adapterFor(version));
    const jobId = `${this.access.runId}-${++this.#batchCount}`;
    this.#out.set(jobId, false);
    this.#unoffered.push({ jobId, tasks, adapter, hints });
    if (!this.#isPumping) this.access.guard(this.#pump());
    return jobId;
  }

  /** The batch has ended. */
  forget(jobId: string): void {
    if (this.#out.delete(jobId)) this.#ended.add(jobId);
  }

  /** Forgets these ended jobs. Those that are `lingering` in BullMQ are removed first, or kept for the next beat if they are locked. */
  async tidy(jobIds: string[], lingering: Set<string>): Promise<void> {
    const remove = async (jobId: string): Promise<void> => {
      if (!lingering.has(jobId) || (await this.access.queue.remove(jobId))) this.#ended.delete(jobId);
    };
    await Promise.all(jobIds.map(remove));
  }

  /** Gives the ids of the batches that Redis has not heard of, and now never will. */
  takeUnoffered(): string[] {
    return this.#unoffered.splice(0).map(({ jobId }) => jobId);
  }

  /**
   * Takes all batches back. Unclaimed ones return through the inbox, and hosts hand back what they have not started.
   * If it `isForGood`, hosts also stop the tasks that are running.
   */
  async withdraw(isForGood: boolean): Promise<void> {
    const { runId, links } = this.access;
    const { keys } = links;
    const [jobIds, count] = [this.outIds, this.#batchCount];
    await this.#offering;
    await links.control.run(
      'withdraw',
      [keys.run(runId), keys.inbox(runId)],
      ...(isForGood
        ? ['stopped', 1, keys.signals, runId]
        : ['recalled', count, keys.signals, `${runId} ${count}`]),
      JSON.stringify(jobIds),
    );
  }

  #storeSpec(adapter: WireAdapter): void {
    if (this.#storedSpecs.has(adapter)) return;
    const storing = this.#store(adapter, 'version', adapter.specField, adapter.encodeSpec(this.spec));
    this.#storedSpecs.set(adapter, storing);
    this.access.guard(storing);
  }

  #store({ takesPieces }: WireAdapter, owner: string, field: string, value: Buffer): Promise<void> {
    const { runId, links } = this.access;
    return storePieces(links, runId, field, value, {
      owner,
      pieceBytes: takesPieces ? PIECE_BYTES : value.length,
    });
  }

  /** Offers the batches that wait, but only once every spec is stored, since a host fetches it right after its claim. */
  async #pump(): Promise<void> {
    this.#isPumping = true;
    while (this.#unoffered.length > 0) {
      const specs = [...this.#storedSpecs.values()];
      await Promise.all(specs);
      if (specs.length === this.#storedSpecs.size)
        await (this.#offering = this.#offer(this.#unoffered.splice(0)));
    }
    this.#isPumping = false;
  }

  async #offer(batches: Unoffered[]): Promise<void> {
    const { runId, links, guard } = this.access;
    const count = this.#batchCount;
    const fields = batches.map(({ jobId, adapter }) => [jobId, adapter.openMark]);
    await links.control.run('offer', [links.keys.run(runId)], count, JSON.stringify(fields));
    this.#offeredCount = count;
    for (const batch of batches) guard(this.#add(batch));
  }

  async #add({ jobId, tasks, adapter, hints }: Unoffered): Promise<void> {
    const { runId, queue } = this.access;
    const isInline = tasks.length <= adapter.maxInlineBytes;
    if (!isInline) await this.#store(adapter, jobId, `tasks ${jobId}`, tasks);
    if (!this.#out.has(jobId)) return;
    await queue.add(jobId, {
      ...hints,
      runId,
      version: adapter.version,
      tasks: isInline ? tasks.toString('base64') : '',
    });
    if (this.#out.has(jobId)) this.#out.set(jobId, true);
  }
}
