import { ByteWriter } from '../../codec/byte-writer.js';
import { setIndex } from '../../codec/integers.js';
import { encodeValue } from '../../codec/write-value.js';
import type { HostEvent, HostReport } from '../wire.js';

/** Gives false if the batch is no longer this host's. */
export type Deliver = (report: Buffer, isLast: boolean, stopsRun: boolean) => Promise<boolean>;

/** Gathers the events of one batch on a host, and sends them in order, one report at a time. */
export class Reporter {
  /** Whether the run is certain to stop for what is being reported, which the other hosts should hear at once. */
  stopsRun = false;
  readonly #results = new ByteWriter(16 * 1024);
  #pid: number | undefined;
  #events: HostEvent[] = [];
  #count = 0;
  #sending = Promise.resolve(true);

  constructor(private readonly deliver: Deliver) {}

  addResult(index: number, bytes: Buffer, start: number, end: number, pid: number | undefined): void {
    const out = this.#results;
    const at = out.claim(12);
    out.view.setUint32(at, 12 + end - start, true);
    setIndex(out.view, at + 4, index);
    out.append(bytes, start, end);
    this.#pid = pid;
  }

  add(event: HostEvent): void {
    this.#closeResults();
    this.#events.push(event);
  }

  /** Gives false once a report could not be delivered. No later one is sent, as it would leave a gap. */
  flush(): Promise<boolean> {
    return (this.#sending = this.#sending.then((isIntact) => isIntact && this.#send()).catch(() => false));
  }

  #send(): Promise<boolean> | boolean {
    this.#closeResults();
    if (this.#events.length === 0) return true;
    const report: HostReport = { number: this.#count++, events: this.#events };
    this.#events = [];
    return this.deliver(encodeValue(report), report.events.at(-1)?.type === 'ended', this.stopsRun);
  }

  #closeResults(): void {
    const out = this.#results;
    if (out.length > 0) this.#events.push({ type: 'results', results: out.written(), pid: this.#pid });
    out.start = out.end;
  }
}
