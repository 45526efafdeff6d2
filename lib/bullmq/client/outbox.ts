import { encodeValue } from '../../codec/write-value.js';
import { bytesOf, type EncodedTasks } from '../../protocol/tasks.js';
import type { JobQueue } from '../bullmq-internals.js';
import type { Links } from '../links.js';
import { type Keys, MAX_SMALL_BYTES, type RemoteRunSpec, WIRE_VERSION } from '../wire.js';
import { specForOldHost, tasksForOldHost } from '../wire-1.js';

/** A run's way to its queue. */
export interface RunAccess {
  runId: string;
  links: Links;
  keys: Keys;
  queue: JobQueue;
  /** Ends the run if `work` fails. */
  guard(work: Promise<unknown>): void;
}

interface Unoffered {
  jobId: string;
  tasks: Buffer;
  version: number;
}

/** Puts a run's batches into Redis, takes back those that nobody has claimed, and knows which jobs exist. */
export class Outbox {
  /** The jobs that are out, and whether BullMQ has each yet. */
  readonly #out = new Map<string, boolean>();
  /** Jobs that have ended, which BullMQ may still hold. */
  readonly #ended = new Set<string>();
  readonly #unoffered: Unoffered[] = [];
  /** By the version that it is written for. */
  readonly #storedSpecs = new Map<number, Promise<unknown>>();
  /** One at a time, since Redis tells a repeated offer by its number. */
  #offering: Promise<void> | undefined;
  #isPumping = false;
  #batchCount = 0;
  #offeredCount = 0;

  constructor(
    private readonly access: RunAccess,
    private readonly spec: RemoteRunSpec,
  ) {}

  /** As Redis has confirmed it. */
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
  send(groups: readonly EncodedTasks[], version: number): string {
    const tasks = version === 1 ? tasksForOldHost(groups) : Buffer.concat(bytesOf(groups));
    if (version === 1) this.#storeSpec(1, 'terms', specForOldHost);
    this.#storeSpec(WIRE_VERSION, 'spec', encodeValue);
    const jobId = `${this.access.runId}-${++this.#batchCount}`;
    this.#out.set(jobId, false);
    this.#unoffered.push({ jobId, tasks, version });
    if (!this.#isPumping) this.access.guard(this.#pump());
    return jobId;
  }

  /** The batch has ended. */
  forget(jobId: string): void {
    if (this.#out.delete(jobId)) this.#ended.add(jobId);
  }

  /** Removes ended jobs, of which only the `lingering` ones are still there. */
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

  /** Those that nobody has claimed come back by mail. The hosts stop the others, or recall them for a pause. */
  async withdraw(isForGood: boolean): Promise<void> {
    const { runId, links, keys } = this.access;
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

  #storeSpec(version: number, field: string, encode: (spec: RemoteRunSpec) => Buffer): void {
    if (this.#storedSpecs.has(version)) return;
    const storing = this.#store('version', field, encode(this.spec));
    this.#storedSpecs.set(version, storing);
    this.access.guard(storing);
  }

  #store(whileField: string, field: string, value: Buffer): Promise<unknown> {
    const { runId, links, keys } = this.access;
    return links.toCarry(value.length).run('store', [keys.run(runId)], whileField, field, value);
  }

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
    const { runId, links, keys, guard } = this.access;
    const count = this.#batchCount;
    const fields = batches.map(({ jobId, version }) => [jobId, version === 1 ? '' : String(version)]);
    await links.control.run('offer', [keys.run(runId)], count, JSON.stringify(fields));
    this.#offeredCount = count;
    for (const batch of batches) guard(this.#add(batch));
  }

  async #add({ jobId, tasks, version }: Unoffered): Promise<void> {
    const { runId, queue } = this.access;
    // BullMQ locks a job before it sends it, so the lock of a large one could run out on the way.
    const isInline = version === 1 || tasks.length <= MAX_SMALL_BYTES;
    if (!isInline) await this.#store(jobId, `tasks ${jobId}`, tasks);
    if (!this.#out.has(jobId)) return;
    await queue.add(jobId, { runId, tasks: isInline ? tasks.toString('base64') : '' });
    if (this.#out.has(jobId)) this.#out.set(jobId, true);
  }
}
