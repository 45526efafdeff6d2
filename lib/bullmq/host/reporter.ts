import { ByteWriter } from '../../codec/byte-writer.js';
import { encodeThrown, summarize } from '../../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../../errors.js';
import { unclonable } from '../../executor/task-error.js';
import type { ReportEncoder } from '../dialects/index.js';
import { isOutOfMemory, MEMORY_REMEDY } from '../redis/replies.js';
import {
  eachResultOf,
  type HostError,
  type HostEvent,
  MAX_REMOTE_BYTES,
  MAX_SMALL_BYTES,
  RESULT_HEADER,
  TOO_LARGE,
  writeResult,
} from '../wire.js';
import { type Claim, HOST_NAME } from './claim.js';

/** One report can hold a result of the largest size, after the other results of its batch. */
const MAX_REPORT_BYTES = 1.5 * MAX_REMOTE_BYTES;

export function toHostError(error: ReactorError): HostError {
  const thrown = error.cause === undefined ? undefined : encodeThrown(error.cause);
  const message = `On the host ${HOST_NAME}: ${error.message}`;
  return { isLoadError: error instanceof ActionLoadError, message, thrown };
}

/** Gathers the events of one batch on a host, and sends them in order, one report at a time. */
export class Reporter {
  readonly #results = new ByteWriter(16 * 1024);
  readonly #encode: ReportEncoder;
  #pid: number | undefined;
  #events: HostEvent[] = [];
  #count = 0;
  #stopsRun = false;
  #sending = Promise.resolve();

  constructor(
    private readonly claim: Claim,
    private readonly onTrouble: (error: unknown) => void,
  ) {
    this.#encode = claim.dialect.createReportEncoder();
  }

  addResult(index: number, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    if (pid !== this.#pid) this.#closeResults();
    writeResult(this.#results, index, bytes, start, end);
    this.#pid = pid;
  }

  add(event: HostEvent): void {
    this.#closeResults();
    this.#events.push(event);
  }

  /** The run is certain to stop for what is being reported, which the other hosts should hear at once. */
  stopRun(): void {
    this.#stopsRun = true;
  }

  /** A report that cannot be delivered ends the claim. No later one is sent, as it would leave a gap. */
  flush(): Promise<void> {
    return (this.#sending = this.#sending
      .then(() => this.#send())
      .catch((error: unknown) => {
        this.onTrouble(error);
        this.claim.end();
      }));
  }

  async #send(): Promise<void> {
    this.#closeResults();
    if (this.#events.length === 0 || this.claim.hasEnded) return;
    const [number, events] = [this.#count++, this.#events];
    this.#events = [];
    const flags = { number, isLast: events.at(-1)?.type === 'ended', stopsRun: this.#stopsRun };
    let isDelivered: boolean;
    try {
      const report = this.#encode(number, events);
      if (report.length > MAX_REPORT_BYTES) throw new RangeError(TOO_LARGE);
      isDelivered = await this.claim.deliver(report, {
        ...flags,
        mayBeRefused: report.length > MAX_SMALL_BYTES,
      });
    } catch (error) {
      this.onTrouble(error);
      const reason = isOutOfMemory(error)
        ? `Redis has no room for it (OOM). ${MEMORY_REMEDY}`
        : summarize(error instanceof WorkerStartError ? error.message : error);
      const report = this.#encode(
        number,
        events.flatMap((event) => withoutLargeParts(event, reason)),
      );
      isDelivered = await this.claim.deliver(report, { ...flags, mayBeRefused: false });
    }
    if (!isDelivered) this.claim.end();
  }

  #closeResults(): void {
    const out = this.#results;
    if (out.length > 0) this.#events.push({ type: 'results', results: out.written(), pid: this.#pid });
    out.start = out.end;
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
    case 'results':
      return [...eachResultOf(event.results)].map(([index, start, end]) =>
        end - start > MAX_SMALL_BYTES
          ? refused(index, event.pid)
          : { ...event, results: event.results.subarray(start - RESULT_HEADER, end) },
      );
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
