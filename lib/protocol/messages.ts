import { ByteWriter } from '../codec/byte-writer.js';
import { readValue } from '../codec/read-value.js';
import { writeValue } from '../codec/write-value.js';
import { FRAME_HEADER, writeFrameHeader } from './frames.js';
import type { ScratchUses, BulkArea } from './scratch.js';

/** The descriptors that a worker is started with, after the standard three. */
export const Fd = { Commands: 3, Reports: 4, Scratch: 5 } as const;

/** Below this, one write of a copy is quicker than a write of several pieces. */
const MIN_UNCOPIED_BYTES = 2048;

/** Tells apart the actions that one module defines, in any process that loads it. */
export interface DefinitionRef {
  source: string;
  /** How many actions of the same source the module defined before this one. */
  sameSourceCount: number;
  /** Its place among all the module's actions, and their number: for when the source was compiled differently. */
  ordinal: number;
  total: number;
}

/** How a worker finds an action. Modules are URLs or package names. */
export type ActionRef =
  | { kind: 'defined'; module: string; definition: DefinitionRef }
  | { kind: 'export'; module: string; name: string }
  | { kind: 'source'; source: string; name: string };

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
}

export interface OpenCommand {
  type: 'open';
  actionId: number;
  action: ActionRef;
  mode: ActionMode;
  /** The files from which the work was started, the nearest first. */
  callers: string[];
}

export interface BatchCommand {
  type: 'batch';
  actionId: number;
  /** Once this much time has passed, the worker starts no further task of the batch. */
  budgetMs: number;
  /** A failure of this attempt or a later one ends the batch. */
  stopAtAttempt: number;
}

export interface ConfigureCommand {
  type: 'configure';
  workerId: number;
  cwd: string | undefined;
  scratch: ScratchUses | undefined;
  recycleAboveBytes: number;
  typescript: TypeScriptHint;
}

/** From the parent to a worker. `open` is followed by `shared`, and `batch` by its tasks. */
export type Command =
  | ConfigureCommand
  | OpenCommand
  | BatchCommand
  | { type: 'cancel' }
  | { type: 'close'; actionId: number }
  | { type: 'exit' };

/** A failure that the worker lived through. `thrown` is from `encodeThrown`. */
export type TaskFault =
  | { kind: 'threw'; thrown: Buffer; hint: string | undefined }
  | { kind: 'unclonable'; what: 'task' | 'result'; thrown: Buffer };

/** From a worker to the parent. Results and starts have cheaper entries of their own. */
export type Report =
  | { type: 'ready' }
  | { type: 'opening' }
  | { type: 'opened'; hasTeardown: boolean }
  | { type: 'notOpened' }
  | { type: 'unusable'; actionId: number; reason: string; thrown: Buffer | undefined }
  | { type: 'failed'; index: number; fault: TaskFault }
  | { type: 'notified'; index: number; message: Buffer }
  | { type: 'yielded' }
  | { type: 'ended'; startedCount: number; elapsedMs: number; hasGrown: boolean }
  | { type: 'closed'; thrown: Buffer | undefined }
  | { type: 'crashed'; thrown: Buffer };

/** Gives what is to be written to the socket. With a bulk area, that can be just the frame's header. */
export function encodeCommand(
  command: Command,
  payload: readonly Buffer[],
  frameNumber: number,
  bulk?: BulkArea,
): Buffer[] {
  const out = new ByteWriter(128);
  out.claim(FRAME_HEADER + 4);
  writeValue(out, command);
  const head = out.bytes.subarray(FRAME_HEADER, out.end);
  head.writeUInt32LE(head.length);
  const length = payload.reduce((sum, piece) => sum + piece.length, head.length);
  const bulkPosition = bulk?.put([head, ...payload], length) ?? 0;
  writeFrameHeader(out.bytes, length, frameNumber, bulkPosition);
  if (bulkPosition) return [out.bytes.subarray(0, FRAME_HEADER)];
  if (length >= MIN_UNCOPIED_BYTES) return [out.written(), ...payload];
  for (const piece of payload) out.append(piece);
  return [out.written()];
}

export function decodeCommand(body: Buffer): [command: Command, payload: Buffer] {
  return [readValue(body, 4) as Command, body.subarray(body.readUInt32LE(0))];
}
