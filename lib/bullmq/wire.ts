import type { ByteWriter } from '../codec/byte-writer.js';
import { getIndex, setIndex, viewOf } from '../codec/integers.js';
import { WorkerStartError } from '../errors.js';
import type { Failure, OutputSource, Statistics } from '../executor/executor.js';
import { unclonable } from '../executor/task-error.js';
import type { Warning } from '../protocol/messages.js';

// What a client and its hosts say to each other through Redis.

/** Peers of version 1 name none. `wire-1.ts` translates for them. */
export const WIRE_VERSION = 2;

/** How long BullMQ's lock on a job lasts after its last renewal. A silent host is given up then. */
export const LOCK_MS = 15_000;
/** How often each side shows that it is alive. */
export const BEAT_MS = 500;
/** How long a host counts as present after its last beat. */
export const PRESENCE_MS = 5000;
/** How long the keys of a run outlive the last beat of its client. */
export const EXPIRY_MS = 60_000;
/** Redis takes 512 MiB in one piece, and BullMQ needs base64. */
export const MAX_REMOTE_BYTES = 320 * 1024 * 1024;
/** Anything larger goes over a connection of its own, and not inside a job. */
export const MAX_SMALL_BYTES = 32 * 1024;

export const RESULT_HEADER = 12;
export const TOO_LARGE = 'it is larger than the limit of 320 MiB for Redis';

export function versionError(client: number, host: number, problem: string): WorkerStartError {
  const older = client < host ? 'the client' : 'every host';
  return new WorkerStartError(
    `The client speaks version ${client} of fork-reactor's wire and a host speaks version ${host}: ${problem}. ` +
      `Upgrade fork-reactor on ${older}.`,
  );
}

export function tooLarge(what: 'task' | 'result', pid?: number): Failure {
  return unclonable(what, new RangeError(TOO_LARGE), pid);
}

export class Keys {
  readonly hosts: string;
  /** The channel on which hosts hear at once that a run is over (its id), or recalled (its id and a batch's number). */
  readonly signals: string;
  readonly #base: string;

  constructor(queue: string) {
    this.#base = `fork-reactor:${queue}:`;
    this.hosts = `${this.#base}hosts`;
    this.signals = `${this.#base}signals`;
  }

  /** A hash of the run's spec, with a field for each batch that is out: open, or the claim of a host. */
  run(runId: string): string {
    return `${this.#base}run:${runId}`;
  }

  /** A stream of what hosts report, which only the client trims. */
  inbox(runId: string): string {
    return `${this.#base}inbox:${runId}`;
  }
}

/** Stored once for each run. The action is a name, and nothing else. */
export interface RemoteRunSpec {
  action: string;
  shared: Buffer;
  timeoutMs: number;
  /** The run's `stopAtAttempt`. Names on the wire cannot change. */
  haltFrom: number;
  takesOutput?: boolean;
  mayStopSooner?: boolean;
}

/** The data of a BullMQ job: one batch. `tasks` is its encoded tasks in base64, or empty if they are in the run's hash. */
export interface JobData {
  runId: string;
  tasks: string;
}

export interface HostStatus extends Statistics {
  size: number;
  version?: number;
}

export interface HostActivity {
  host: string;
  workerId: number;
  pid: number | undefined;
  runningMs: number;
  memoryMb: number | undefined;
}

/** Outcomes come in the order of the batch. `results` holds length (u32), index (u64) and value, for each. */
export type HostEvent =
  | { type: 'results'; results: Buffer; pid: number | undefined }
  | { type: 'failed'; index: number; failure: Failure }
  | { type: 'notified'; message: Buffer }
  | { type: 'warned'; warning: Warning }
  | { type: 'printed'; text: string; source: OutputSource }
  | { type: 'timed'; index: number; durationMs: number }
  | { type: 'active'; activity: HostActivity }
  /** No task past this many will start on the host. */
  | { type: 'kept'; count: number }
  | { type: 'broke'; isLoadError: boolean; message: string; thrown: Buffer | undefined }
  | { type: 'ended'; elapsedMs: number };

export function* eachResultOf(results: Buffer): Generator<[index: number, start: number, end: number]> {
  const view = viewOf(results);
  for (let at = 0, end; at < results.length; at = end) {
    end = at + view.getUint32(at, true);
    yield [getIndex(view, at + 4), at + RESULT_HEADER, end];
  }
}

export function writeResult(out: ByteWriter, index: number, bytes: Buffer, start: number, end: number): void {
  const at = out.claim(RESULT_HEADER);
  out.view.setUint32(at, RESULT_HEADER + end - start, true);
  setIndex(out.view, at + 4, index);
  out.append(bytes, start, end);
}

/** `number` counts within the batch, since a command can reach Redis twice after a reconnection. */
export interface HostReport {
  version?: number;
  number: number;
  events: HostEvent[];
}
