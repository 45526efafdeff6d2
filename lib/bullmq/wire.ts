import { decodeThrown, encodeThrown } from '../codec/thrown.js';
import { ActionLoadError, type ReactorError, WorkerStartError } from '../errors.js';
import type { Failure, OutputSource, Statistics } from '../executor/executor.js';
import { unclonable } from '../executor/task-error.js';
import type { Formats } from '../protocol/formats.js';
import type { CodeVersion, Warning } from '../protocol/messages.js';

// What a client and its hosts say to each other through Redis. A batch takes this way:
// 1. The client offers it, by setting a field in the run's hash, and adds a BullMQ job for it.
// 2. BullMQ gives the job to a host, which claims the batch by writing its own value into that field.
// 3. The host runs the tasks, and adds reports of them to the run's inbox. The last report deletes the field.
// 4. The client reads the inbox. Twice a second it also beats, which ends any batch whose host has lost its lock.

/** A peer that names no version speaks version 1. `adapters/` translates for older peers. */
export const WIRE_VERSION = 5;

/** How long BullMQ's lock on a job lasts after its last renewal. A silent host is given up then. */
export const LOCK_MS = 15_000;
/** How often each side shows that it is alive. */
export const BEAT_MS = 500;
/** How long a host counts as present after its last beat. */
export const PRESENCE_MS = 5000;
/** How long the keys of a run outlive the last beat of its client. */
export const EXPIRY_MS = 60_000;
/** Redis takes at most 512 MiB at once. Older peers send a value whole, and version 1 makes it a third longer with base64. */
export const MAX_REMOTE_BYTES = 320 * 1024 * 1024;
/** A larger value travels over a connection of its own, so that it delays no beat, and never inside a BullMQ job. */
export const MAX_SMALL_BYTES = 32 * 1024;
/** The most that one command or answer carries. It is a little under a size that Redis's allocator rounds up to. */
export const PIECE_BYTES = 500_000;
/** How long a batch should take, unless its job says otherwise. A shorter one would waste more, since a worker idles for a few round trips before each. */
export const BATCH_MS = 150;

export const TOO_LARGE = 'it is larger than the limit of 320 MiB for Redis';

export function versionError(client: number, host: number, problem: string): WorkerStartError {
  const older = client < host ? 'the client' : 'every host';
  return new WorkerStartError(
    `The client speaks version ${client} of fork-reactor's wire and a host speaks version ${host}: ${problem}. ` +
      `Upgrade fork-reactor on ${older}.`,
  );
}

/** A total cannot be taken apart, so it ends the run. */
export function refusedTotal(reason: string, pid: number | undefined): Failure {
  return { kind: 'fold', what: 'total', thrown: encodeThrown(new RangeError(reason)), pid };
}

export function tooLarge(what: 'task' | 'result', pid?: number): Failure {
  return unclonable(what, new RangeError(TOO_LARGE), pid);
}

/** `how` follows "which" in a sentence about the host. */
export function lostWithHost(host: string, how: string): Failure {
  const where = host ? `the host ${host}, which` : 'a host that';
  const rest = { exitCode: null, signal: null, thrown: undefined, pid: undefined };
  return { kind: 'crash', how: `was on ${where} ${how}`, ...rest };
}

/** Stored once for each run. The action is a name, and nothing else. */
export interface RemoteRunSpec {
  action: string;
  shared: Buffer;
  timeoutMs: number;
  /** The attempt whose failure is sure to stop the run. Elsewhere this is called `stopAtAttempt`, but names on the wire cannot change. */
  haltFrom: number;
  takesOutput?: boolean;
  mayStopSooner?: boolean;
  formats?: Formats | undefined;
  /** For `reduce`. `add` is a name too. */
  fold?: { add: string; initial: Buffer } | undefined;
}

/** The data of a BullMQ job: one batch. `tasks` is its encoded tasks in base64, or empty if they are in the run's hash. */
export interface JobData extends BatchHints {
  runId: string;
  tasks: string;
  /** The version of the wire in which the tasks are encoded, from version 4 on. */
  version?: number;
}

export interface BatchHints {
  /** How long the batch is meant to take. */
  batchMs?: number;
  /** The batch's one task may have killed a host. No host runs two such batches of a run at once, so that only the culprit fails. */
  isSuspect?: boolean;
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

/** An error on a host for which no task is to blame. */
export interface HostError {
  isLoadError: boolean;
  message: string;
  thrown: Buffer | undefined;
}

export function fromHostError({ isLoadError, message, thrown }: HostError): ReactorError {
  const Broken = isLoadError ? ActionLoadError : WorkerStartError;
  return new Broken(message, thrown && { cause: decodeThrown(thrown) });
}

/** Outcomes come in the order of the batch. */
export type HostEvent =
  /** Encoded `Results`, and the index of their first task. */
  | { type: 'completed'; index: number; results: Buffer; pid: number | undefined }
  /** `isHostLost`: the host killed the task because it had to leave. */
  | { type: 'failed'; index: number; failure: Failure; isHostLost?: boolean }
  | { type: 'notified'; message: Buffer; index?: number }
  | { type: 'warned'; warning: Warning }
  | { type: 'printed'; text: string; source: OutputSource }
  | { type: 'timed'; index: number; durationMs: number }
  | { type: 'active'; activity: HostActivity }
  /** The host will start only the first `count` tasks of the batch, so the client can send the others elsewhere. */
  | { type: 'kept'; count: number }
  /** Which code a worker has loaded. It comes before the first outcome that this host has made with that code. */
  | { type: 'loaded'; code: CodeVersion; pid: number | undefined; host: string }
  /** The run cannot go on. */
  | ({ type: 'broke' } & HostError)
  /** This host cannot serve the run, and hands back all its batches from now on. */
  | ({ type: 'declined'; hostId: string } & HostError)
  | { type: 'ended'; elapsedMs: number };

/** `number` counts the reports of a batch, so that the client can ignore one that is sent again after a reconnection. */
export interface HostReport {
  version?: number;
  number: number;
  events: HostEvent[];
}

/**
 * A report that is not small lies in the inbox in parts, so that the client can read a bounded amount at once.
 * Each entry of the inbox has a label. That of a whole report is just the id of its job.
 */
export interface PartLabel {
  jobId: string;
  number: number;
  /** Where the part begins in its report, and how long that is. */
  offset: number;
  size: number;
}

export function writeLabel({ jobId, number, offset, size }: PartLabel): string {
  return `${jobId} ${number} ${offset} ${size}`;
}

/** Gives nothing for the label of a whole report. */
export function readLabel(label: string): PartLabel | undefined {
  const [jobId = '', number, offset, size] = label.split(' ');
  return size ? { jobId, number: Number(number), offset: Number(offset), size: Number(size) } : undefined;
}
