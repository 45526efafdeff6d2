// This folder has the messages between parent and worker, and the code that both sides need for them.
//
// - A *command* goes to a worker, and a *report* comes from one.
// - A *frame* is the bytes that cross a socket at once: one command, or a worker's latest reports and results.
// - A *block* holds the bytes of tasks. A range points into one, and the block's *layout* says how to decode them.
// - Under `reduce`, a worker *folds* results into a total with the job's `add`.

import { ByteWriter } from '../codec/byte-writer.js';
import { viewOf } from '../codec/integers.js';
import { readValue } from '../codec/read-value.js';
import { writeValue } from '../codec/write-value.js';
import type { Formats } from './formats.js';
import { FRAME_HEADER, writeFrameHeader } from './frames.js';

/** The descriptors that a worker is started with, after the standard three. */
export const Fd = { Commands: 3, Reports: 4, Journal: 5 } as const;

/** Below this, one write of a copy is quicker than a write of several pieces. */
const MIN_UNCOPIED_BYTES = 2048;
const BATCH_HEAD = 28;

/** Tells apart the actions that one module defines, in any process that loads it. */
export interface DefinitionRef {
  text: string;
  /** Its place among the module's actions of the same text, and their number. */
  sameTextOrdinal: number;
  sameTextTotal: number;
  /** Its place among all the module's actions, and their number: for when the text was compiled differently. */
  ordinal: number;
  total: number;
  /** Of the module's file, as this side loaded it. */
  version: number | undefined;
  declaredNames: string[];
}

/** How a worker finds an action. Modules are URLs or package names. */
export type ActionRef =
  | { kind: 'defined'; module: string; definition: DefinitionRef }
  | { kind: 'export'; module: string; name: string }
  | { kind: 'text'; text: string; name: string };

/**
 * - `run`: an action with a state of its own.
 * - `call`: an action whose state is its module's, for the worker's life.
 * - `method`: like `call`, but the task is a list of arguments.
 * - `name`: the action is not called; every task gives the name under which it is exported.
 */
export type ActionMode = 'run' | 'call' | 'method' | 'name';

/** How the parent runs TypeScript, where its flags do not show it. */
export interface TypeScriptHint {
  prefer?: 'ts-node' | 'node' | undefined;
  tsNodePath?: string | undefined;
  tsconfig?: string | undefined;
  /** What the `ts-node` command was given with `-r`, and the folder that it started in. */
  preload?: { modules: string[]; folder: string } | undefined;
}

/** The code that a worker has loaded for an action: a hash for each of the project's files that it depends on. */
export type CodeVersion = Readonly<Record<string, string>>;

/** The worker that has loaded a version. */
export interface VersionOrigin {
  pid: number | undefined;
  host?: string | undefined;
}

/** What workers need for `reduce`. */
export interface FoldSpec {
  readonly add: ActionRef;
  /** Encoded. */
  readonly initial: Buffer;
  /** Whether one total may cover ranges that follow one another. Not on a host, which may be lost with a part of them unreported. */
  readonly spansRanges?: boolean | undefined;
}

/** A file of the parent's that holds the large buffers of `shared`, and how a worker knows that `path` leads to it. */
export interface SharedFileRef {
  path: string;
  dev: bigint;
  ino: bigint;
  extents: { offset: number; length: number }[];
}

/** A part of a large buffer of `shared`, for the next `open`. It is followed by the bytes. */
export interface SharedPieceCommand {
  type: 'sharedPiece';
  offset: number;
  bufferLength: number;
}

export interface OpenCommand {
  type: 'open';
  actionId: number;
  action: ActionRef;
  /** Without it, any buffers that `shared` lacks have come in pieces. */
  sharedFile?: SharedFileRef | undefined;
  mode: ActionMode;
  /** The files from which the work was started, the nearest first. */
  callers: string[];
  /** The name of a defined action, if a worker has found it in the same version of its file before. */
  exportName: string | undefined;
  /** Whether the worker marks what it prints with the task that prints it. */
  marksOutput: boolean;
  /** Only the parent reads this. It then takes in all output before each frame, even for a slow reader, as a host must. */
  outputGoesFirst: boolean;
  formats: Formats | undefined;
  fold: FoldSpec | undefined;
  /** Whether `opened` is to say which code was loaded, which takes time to find out. */
  reportsVersion: boolean;
}

export interface BatchCommand {
  type: 'batch';
  actionId: number;
  /** Once this much time has passed, the worker starts no further task of the batch. */
  startWithinMs: number;
  /** A failure of this attempt or a later one ends the batch. */
  stopAtAttempt: number;
}

/** The working folder and the environment variables that tasks are to find. */
export interface Environment {
  /** `undefined` if the parent's has been deleted. */
  readonly folder: string | undefined;
  readonly variables: Readonly<Record<string, string | undefined>>;
}

/** Each run has an environment of its own, under the id of its action. All single calls have one together, under 0. */
export function scopeOf(actionId: number, mode: ActionMode): number {
  return mode === 'call' || mode === 'method' ? 0 : actionId;
}

export interface Terminal {
  columns: number;
  rows: number;
}

/** A `mappable` journal may be mapped into memory. Any other is written with a system call for each entry. */
export type JournalUse = 'mappable' | 'writable';

export interface ConfigureCommand {
  type: 'configure';
  workerId: number;
  /** How the worker may use its journal, if it has one. */
  journal: JournalUse | undefined;
  recycleAboveBytes: number;
  recycleOnError: boolean | undefined;
  typescript: TypeScriptHint;
  /** Whether the library is part of the user's bundle. */
  isBundled: boolean;
  v8Settings: string[];
  /** Node's options as the user left them. The library's own are not for the programs that a task starts. */
  userOptions: { execArgv: string[]; variables: Environment['variables']; overridden: string[] };
  /** Those of the parent's streams that are terminals. */
  terminals: Record<'stdout' | 'stderr', Terminal | undefined>;
}

/** From the parent to a worker. `open` is followed by `shared`, and `batch` by its tasks. */
export type Command =
  | ConfigureCommand
  | SharedPieceCommand
  | OpenCommand
  | BatchCommand
  /** Sent before the first `open` or `batch` that is to run in this environment. */
  | { type: 'environment'; scopeId: number; environment: Environment }
  /** The signals that the parent handles, and so should not end a worker. */
  | { type: 'ignoreSignals'; signals: NodeJS.Signals[] }
  | { type: 'cancel' }
  /** The running task finishes, and no other of the batch starts. */
  | { type: 'interrupt' }
  /** A worker whose event loop turns answers with `waiting`. */
  | { type: 'describe' }
  | { type: 'close'; actionId: number }
  | { type: 'exit' };

/** What could not be encoded or decoded. */
export type Unclonable = 'task' | 'result' | 'shared' | 'record' | 'output';

/** A failure that the worker lived through. `thrown` is from `encodeThrown`. */
export type TaskFault =
  | { kind: 'threw'; thrown: Buffer; hint: string | undefined }
  | { kind: 'unclonable'; what: Unclonable; thrown: Buffer }
  /** `add` has thrown, or its total cannot travel. Either ends the run. */
  | { kind: 'fold'; what: 'add' | 'total'; thrown: Buffer; hint?: string | undefined };

export interface Timing {
  index: number;
  durationMs: number;
}

/** Where a task was when it timed out. */
export type TimeoutTrace = { kind: 'running'; stack: string[] } | { kind: 'waiting'; resources: string[] };

/** A run shows it once for each `cause`. */
export interface Warning {
  cause: string;
  message: string;
  /** The error that it is about, from `encodeThrown`. */
  thrown?: Buffer;
}

/** Why a worker asks to be replaced. A `shortage` is one of descriptors or memory, which has failed a task. */
export type RecycleReason = 'size' | 'error' | 'shortage' | 'environment';

/** From a worker to the parent. Results have a cheaper form of their own. */
export type Report =
  | { type: 'ready' }
  | { type: 'opening' }
  | {
      type: 'opened';
      answersClose: boolean;
      exportName?: string | undefined;
      version?: number | undefined;
      code?: CodeVersion | undefined;
    }
  /** `mustRecycle`: only a new worker can load the action, as when Node has cached an older or broken version of its module. */
  | { type: 'notOpened'; mustRecycle: boolean }
  /** The worker cannot map the `sharedFile` of an `open`, and has done nothing else about that command. */
  | { type: 'notMapped' }
  | { type: 'unusable'; actionId: number; reason: string; thrown: Buffer | undefined }
  | { type: 'failed'; index: number; fault: TaskFault }
  | { type: 'notified'; index: number; message: Buffer }
  | {
      type: 'ended';
      startedCount: number;
      elapsedMs: number;
      recycleFor?: RecycleReason | undefined;
      slowest?: Timing[] | undefined;
    }
  | { type: 'waiting'; resources: string[] }
  | { type: 'closed'; thrown: Buffer | undefined }
  | { type: 'warned'; actionId: number; warning: Warning; mustRecycle: boolean }
  /** The worker was told to exit, and waits for work that its tasks left unfinished. */
  | { type: 'flushing' }
  /** `isOwn`: the error is known to come from the task that is running. */
  | { type: 'crashed'; thrown: Buffer; isOwn: boolean };

/**
 * Gives the pieces of a frame that holds the command's length (u32), the command and the payload.
 * Each single call needs a `batch`, so that is just its three numbers, after a length of 0.
 */
export function encodeCommand(command: Command, payload: readonly Buffer[], frameNumber: number): Buffer[] {
  const out = new ByteWriter(128);
  if (command.type === 'batch') {
    out.claim(FRAME_HEADER + BATCH_HEAD);
    out.view.setUint32(FRAME_HEADER, 0, true);
    out.view.setFloat64(FRAME_HEADER + 4, command.actionId, true);
    out.view.setFloat64(FRAME_HEADER + 12, command.startWithinMs, true);
    out.view.setFloat64(FRAME_HEADER + 20, command.stopAtAttempt, true);
  } else {
    out.claim(FRAME_HEADER + 4);
    writeValue(out, command);
    out.view.setUint32(FRAME_HEADER, out.end - FRAME_HEADER, true);
  }
  const length = payload.reduce((sum, piece) => sum + piece.length, out.end - FRAME_HEADER);
  writeFrameHeader(out.bytes, length, frameNumber);
  if (length >= MIN_UNCOPIED_BYTES) return [out.written(), ...payload];
  for (const piece of payload) out.append(piece);
  return [out.written()];
}

export function decodeCommand(body: Buffer): [command: Command, payload: Buffer] {
  const view = viewOf(body);
  const headLength = view.getUint32(0, true);
  if (headLength > 0) return [readValue(body, 4) as Command, body.subarray(headLength)];
  const command: BatchCommand = {
    type: 'batch',
    actionId: view.getFloat64(4, true),
    startWithinMs: view.getFloat64(12, true),
    stopAtAttempt: view.getFloat64(20, true),
  };
  return [command, body.subarray(BATCH_HEAD)];
}

export type Warn = (warning: Warning) => void;
