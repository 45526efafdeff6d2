import { readValue } from '../../codec/read-value.js';
import { ActionLoadError, ReactorError, WorkerStartError } from '../../errors.js';
import type { OnOutput } from '../../executor/executor.js';
import { createWarn } from '../../executor/warnings.js';
import { ActionSpec, type LocalExecutor } from '../../local/index.js';
import type { ActionRef, Warn } from '../../protocol/messages.js';
import { systemClock } from '../../support/clock.js';
import { print } from '../../support/print.js';
import { adapterFor, type WireAdapter } from '../adapters/index.js';
import { fetchPieces } from '../redis/pieces.js';
import {
  BATCH_MS,
  type HostError,
  type JobData,
  type RemoteRunSpec,
  versionError,
  WIRE_VERSION,
} from '../wire.js';
import type { Claim, ClaimInfo } from './claim.js';
import { CodeVersions } from './code-versions.js';
import { type BatchInput, HostedBatch, type HostedBatchOwner } from './hosted-batch.js';
import { Reporter, toHostError } from './reporter.js';

/** A claimed batch. `batch` is set while its tasks run, and `cancelWait` ends the wait for its input before that. */
interface ClaimedBatch {
  batch?: HostedBatch | undefined;
  cancelWait(): void;
}

/** One client's run on a host: its action, and the batches of it that the host has claimed. */
export class HostedRun implements HostedBatchOwner {
  readonly versions = new CodeVersions();
  readonly #claimed = new Map<Claim, ClaimedBatch>();
  readonly #warnHere = createWarn();
  #spec: Promise<RemoteRunSpec | undefined> | undefined;
  /** Why this host cannot serve the run. */
  #refusal: HostError | undefined;
  #action: ActionSpec | undefined;
  /** Batches up to this number start no further task. */
  #recalledUpTo = 0;
  #isOver = false;

  constructor(
    private readonly executor: LocalExecutor,
    private readonly actions: ReadonlyMap<string, ActionRef>,
    private readonly onRedisError: (error: unknown) => void,
  ) {}

  get claims(): Claim[] {
    return [...this.#claimed.keys()];
  }

  get isOver(): boolean {
    return this.#isOver;
  }

  get isDeclined(): boolean {
    return this.#refusal !== undefined;
  }

  /** Resolves once no task of the batch runs, and its last report is delivered or cannot be. */
  async serve(claim: Claim, info: ClaimInfo, job: JobData): Promise<void> {
    const reporter = new Reporter(claim, info.adapter, this.onRedisError);
    const claimedBatch: ClaimedBatch = { cancelWait: () => undefined };
    const cancelled = new Promise<void>((resolve) => (claimedBatch.cancelWait = resolve));
    const isWanted = (): boolean =>
      !this.#isOver && !claim.hasEnded && claim.batchNumber > this.#recalledUpTo;
    this.#claimed.set(claim, claimedBatch);
    let elapsedMs = 0;
    try {
      const input =
        info.mayStart &&
        isWanted() &&
        (await Promise.race([this.#load(claim, info, job), cancelled, claim.ended]));
      if (input && isWanted()) {
        const startedAt = systemClock.now();
        await (claimedBatch.batch = new HostedBatch(this.executor, input, claim, reporter, this)).done;
        elapsedMs = systemClock.now() - startedAt;
      }
    } catch (error) {
      this.decline(
        error instanceof ReactorError
          ? error
          : new WorkerStartError(`A batch cannot be read: ${String(error)}`),
      );
    }
    // A batch whose claim has ended sends no last report, which would hand its killed task back as if it had never started.
    // The client counts the batch as lost instead.
    if (claim.hasEnded && claimedBatch.batch && !this.#isOver) {
      this.onRedisError(
        new WorkerStartError(
          'This host has lost its lock on a batch, and has killed the task that was running.',
        ),
      );
    }
    claimedBatch.batch = undefined;
    if (this.#refusal) reporter.add({ type: 'declined', hostId: claim.access.hostId, ...this.#refusal });
    reporter.add({ type: 'ended', elapsedMs });
    await Promise.race([reporter.flush(), claim.ended]);
    if (!claim.hasEnded) this.versions.delivered(reporter);
    claim.end();
    this.#claimed.delete(claim);
  }

  /** Steps aside for the rest of the run. Its client decides whether other hosts can do without this one. */
  decline(error: ReactorError): void {
    if (this.#isOver) return;
    this.#refusal ??= toHostError(error);
    this.recall(Infinity);
  }

  /** Kills its running tasks, and hands back the rest. */
  abandon(): void {
    for (const batch of this.#batches) batch.abandon();
  }

  /** Lets the running tasks of these batches finish, and hands back the rest. */
  recall(upTo: number): void {
    if (upTo <= this.#recalledUpTo) return;
    this.#recalledUpTo = upTo;
    for (const [{ batchNumber }, claimedBatch] of this.#claimed) {
      if (batchNumber > upTo) continue;
      claimedBatch.cancelWait();
      claimedBatch.batch?.local.interrupt();
    }
  }

  /** Stops its tasks, and resolves once the workers have torn it down. */
  async end(): Promise<void> {
    this.#isOver = true;
    this.#action?.close();
    for (const claimedBatch of this.#claimed.values()) {
      claimedBatch.cancelWait();
      claimedBatch.batch?.local.cancel();
    }
    if (this.#action) await this.executor.closeAction(this.#action);
  }

  /** Gives nothing if the run is gone. */
  async #load(
    claim: Claim,
    { neededVersion, adapter }: ClaimInfo,
    job: JobData,
  ): Promise<BatchInput | undefined> {
    if (neededVersion > WIRE_VERSION)
      throw versionError(neededVersion, WIRE_VERSION, 'the host cannot read the run');
    const fetch = (field: string): Promise<Buffer | undefined> =>
      fetchPieces(claim.access.links, claim.runId, field);
    const [spec, tasks] = await Promise.all([
      (this.#spec ??= fetch(adapter.specField).then((bytes) => bytes && (readValue(bytes) as RemoteRunSpec))),
      job.tasks ? Buffer.from(job.tasks, 'base64') : fetch(`tasks ${claim.jobId}`),
    ]);
    if (!spec) this.#spec = undefined;
    if (!spec || !tasks || this.#isOver) return undefined;
    this.#action ??= this.#createAction(spec, adapter);
    const batch = adapterFor(job.version).decodeBatch(tasks);
    return { action: this.#action, spec, batch, batchMs: job.batchMs ?? BATCH_MS };
  }

  #actionNamed(name: string): ActionRef {
    const action = this.actions.get(name);
    if (action) return action;
    const names = [...this.actions.keys()].join(', ');
    throw new ActionLoadError(
      `"${name}" is not among its "actions" (${names}). Give every host the same ones.`,
    );
  }

  #createAction(
    { action: name, shared, takesOutput, formats, fold }: RemoteRunSpec,
    client: WireAdapter,
  ): ActionSpec {
    const warn = client.takesWarnings ? this.#warn : this.#warnHere;
    return new ActionSpec(
      {
        action: this.#actionNamed(name),
        callers: [],
        shared,
        warn,
        onOutput: takesOutput ? this.#printed : undefined,
        outputGoesFirst: true,
        formats,
        fold: fold && { add: this.#actionNamed(fold.add), initial: fold.initial },
        onVersion: (code, { pid }) => this.versions.loaded(code, pid),
      },
      'run',
    );
  }

  get #batches(): HostedBatch[] {
    return [...this.#claimed.values()].flatMap(({ batch }) => batch ?? []);
  }

  /** Warnings and output reach the client in the reports of a batch. While none runs here, this host shows them itself. */
  readonly #warn: Warn = (warning) => {
    const [batch] = this.#batches;
    if (batch) batch.reporter.add({ type: 'warned', warning });
    else this.#warnHere(warning);
  };

  readonly #printed: OnOutput = (text, origin) => {
    const batches = this.#batches;
    const batch = batches.find((each) => each.local.hasWorker(origin.workerId)) ?? batches[0];
    return batch ? batch.reporter.addOutput(text, origin) : void print(process[origin.stream], text);
  };
}
