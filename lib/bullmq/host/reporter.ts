import { summarize } from '../../codec/summary.js';
import { encodeThrown } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../../errors.js';
import type { OnOutput } from '../../executor/executor.js';
import { unclonable } from '../../executor/task-error.js';
import { Results } from '../../protocol/results.js';
import type { ReportEncoder, WireAdapter } from '../adapters/index.js';
import { isOutOfMemory, MEMORY_REMEDY } from '../redis/replies.js';
import {
  type HostError,
  type HostEvent,
  MAX_REMOTE_BYTES,
  MAX_SMALL_BYTES,
  PIECE_BYTES,
  refusedTotal,
  TOO_LARGE,
  writeLabel,
} from '../wire.js';
import { type Claim, HOST_NAME } from './claim.js';

/** One report can hold a result of the largest size, after the other results of its batch. */
const MAX_REPORT_BYTES = 1.5 * MAX_REMOTE_BYTES;
/** The most that one entry of the inbox holds. A larger report is cut into parts, of which one command carries 16. */
const PART_BYTES = PIECE_BYTES / 16;
const MAX_UNREAD_ENTRIES = 64;
const READ_POLL_MS = 10;
/** After this much output, a task waits until its client has caught up. */
const OUTPUT_WINDOW = 256 * 1024;

interface ReportFlags {
  endsBatch: boolean;
  stopsRun: boolean;
  /** Whether a Redis that is out of memory may refuse the report. */
  mayBeRefused: boolean;
}

export function toHostError(error: ReactorError): HostError {
  const thrown = error.cause === undefined ? undefined : encodeThrown(error.cause);
  const message = `On the host ${HOST_NAME}: ${error.message}`;
  return { isLoadError: error instanceof ActionLoadError, message, thrown };
}

/** Gathers the events of one batch on a host, and sends them in order, one report at a time. */
export class Reporter {
  readonly #encode: ReportEncoder;
  #events: HostEvent[] = [];
  #count = 0;
  #outputSize = 0;
  #stopsRun = false;
  #sending = Promise.resolve();

  constructor(
    private readonly claim: Claim,
    private readonly adapter: WireAdapter,
    private readonly onRedisError: (error: unknown) => void,
  ) {
    this.#encode = adapter.createReportEncoder();
  }

  add(event: HostEvent): void {
    this.#events.push(event);
  }

  readonly addOutput: OnOutput = (text, origin) => {
    this.add({ type: 'printed', text, source: origin });
    if ((this.#outputSize += text.length + 64) < OUTPUT_WINDOW) return undefined;
    this.#outputSize = 0;
    return this.flush()
      .then(() => this.#untilRead())
      .catch(() => undefined);
  };

  /** A failure that has been added is certain to stop the run, so its report also tells the other hosts to stop. */
  stopRun(): void {
    this.#stopsRun = true;
  }

  /** A report that cannot be delivered ends the claim. No later one is sent, as it would leave a gap. */
  flush(): Promise<void> {
    return (this.#sending = this.#sending
      .then(() => this.#send())
      .catch((error: unknown) => {
        this.onRedisError(error);
        this.claim.end();
      }));
  }

  async #send(): Promise<void> {
    if (this.#events.length === 0 || this.claim.hasEnded) return;
    const [number, events] = [this.#count++, this.#events];
    this.#events = [];
    const effects = { endsBatch: events.at(-1)?.type === 'ended', stopsRun: this.#stopsRun };
    try {
      const report = this.#encode(number, events);
      if (report.length > MAX_REPORT_BYTES) throw new RangeError(TOO_LARGE);
      await this.#deliver(number, report, { ...effects, mayBeRefused: report.length > MAX_SMALL_BYTES });
    } catch (error) {
      this.onRedisError(error);
      const reason = isOutOfMemory(error)
        ? `Redis has no room for it (OOM). ${MEMORY_REMEDY}`
        : summarize(error instanceof WorkerStartError ? error.message : error);
      const smaller = events.flatMap((event) => withoutLargeParts(event, reason));
      await this.#deliver(number, this.#encode(number, smaller), { ...effects, mayBeRefused: false });
    }
  }

  /** Ends the claim if Redis no longer has it, and throws if Redis refuses the report. */
  async #deliver(number: number, report: Buffer, flags: ReportFlags): Promise<void> {
    const { access, runId, jobId, value } = this.claim;
    const { keys } = access.links;
    const size = report.length;
    const isWhole = size <= PART_BYTES || !this.adapter.takesPieces;
    for (let start = 0, end; start < size; start = end) {
      end = isWhole ? size : Math.min(start + PIECE_BYTES, size);
      const entries = isWhole ? [jobId, report] : [];
      for (let offset = start; !isWhole && offset < end; offset += PART_BYTES)
        entries.push(
          writeLabel({ jobId, number, offset, size }),
          report.subarray(offset, offset + PART_BYTES),
        );
      const isComplete = end === size;
      const unreadCount = await access.links
        .toCarry(end - start)
        .run<number>(
          'report',
          [keys.run(runId), keys.inbox(runId)],
          ...[jobId, value, Number(isComplete && flags.endsBatch)],
          ...[keys.signals, isComplete && flags.stopsRun ? runId : '', Number(flags.mayBeRefused)],
          ...entries,
        );
      if (unreadCount === 0) return this.claim.end();
      // The client deletes what it has read, so Redis never has to hold the whole of a large report.
      if (!isComplete && unreadCount > MAX_UNREAD_ENTRIES) await this.#untilRead();
    }
  }

  /** Resolves once the client has nearly caught up with the run's reports. */
  async #untilRead(): Promise<void> {
    const { control, keys } = this.claim.access.links;
    const countUnread = (): Promise<number> => control.redis.xlen(keys.inbox(this.claim.runId));
    while (!this.claim.hasEnded && (await control.withRetry(countUnread)) > MAX_UNREAD_ENTRIES)
      await control.pause(READ_POLL_MS);
  }
}

/** What is sent in the place of an event that Redis has refused. A large outcome fails its task, and small ones go through. */
function withoutLargeParts(event: HostEvent, reason: string): HostEvent[] {
  const refused = (index: number, pid: number | undefined): HostEvent => ({
    type: 'failed',
    index,
    failure: unclonable('result', new RangeError(reason), pid),
  });
  switch (event.type) {
    case 'completed': {
      const results = Results.decode(event.results);
      if (results.isTotal && results.size > MAX_SMALL_BYTES)
        return [{ type: 'failed', index: event.index, failure: refusedTotal(reason, event.pid) }];
      if (results.isTotal) return [event];
      return Array.from({ length: results.count }, (_, place) => {
        const [index, result] = [event.index + place, results.slice(place, place + 1)];
        return result.size > MAX_SMALL_BYTES
          ? refused(index, event.pid)
          : { ...event, index, results: result.encode() };
      });
    }
    case 'failed': {
      const size = ('thrown' in event.failure && event.failure.thrown?.length) || 0;
      return [size > MAX_SMALL_BYTES ? refused(event.index, event.failure.pid) : event];
    }
    case 'notified':
      if (event.message.length <= MAX_SMALL_BYTES) return [event];
      return [
        {
          type: 'broke',
          ...toHostError(new WorkerStartError(`A task's message cannot be delivered: ${reason}`)),
        },
      ];
    default:
      return [event];
  }
}
