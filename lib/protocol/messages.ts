import { ByteWriter } from './byte-writer.js';
import { FRAME_HEADER, writeFrameHeader } from './frames.js';
import { readValue } from './read-value.js';
import type { ScratchTerms, Stash } from './scratch.js';
import { writeValue } from './write-value.js';

/** The descriptors that a worker is started with, after the standard three. */
export const Fd = { Commands: 3, Reports: 4, Scratch: 5 } as const;

/** Below this, one write of a copy is quicker than a write of several pieces. */
const MIN_UNCOPIED_BYTES = 2048;

/** Tells apart the actions that one module defines, in any process that loads it. */
export interface Definition {
  source: string;
  /** How many actions of the same source the module defined before this one. */
  twin: number;
  /** Its place among all the module's actions, and their number: for when the source was compiled differently. */
  ordinal: number;
  total: number;
}

/** How a worker finds an action. Modules are URLs or package names. */
export type ActionRef =
  | { kind: 'defined'; module: string; definition: Definition }
  | { kind: 'export'; module: string; name: string }
  | { kind: 'source'; source: string; name: string };

/**
 * - `run`: an action with a state of its own.
 * - `call`: an action whose state is its module's, for the worker's life.
 * - `method`: like `call`, but the task is a list of arguments.
 * - `name`: the action is not called; every task gives the name under which it is exported.
 */
export type ScopeMode = 'run' | 'call' | 'method' | 'name';

/** How the parent runs TypeScript, where its flags do not show it. */
export interface TypeScriptHint {
  prefer?: 'ts-node' | 'node' | undefined;
  tsNodePath?: string | undefined;
  tsconfig?: string | undefined;
}

export interface OpenCommand {
  type: 'open';
  scope: number;
  action: ActionRef;
  mode: ScopeMode;
  /** The files from which the work was started, the nearest first. */
  callers: string[];
}

export interface BatchCommand {
  type: 'batch';
  scope: number;
  /** Once this much time has passed, the worker starts no further task of the batch. */
  budgetMs: number;
  /** A failure of this attempt or a later one ends the batch. */
  haltFrom: number;
}

export interface ConfigureCommand {
  type: 'configure';
  workerId: number;
  cwd: string | undefined;
  scratch: ScratchTerms | undefined;
  recycleAboveBytes: number;
  typescript: TypeScriptHint;
}

/** From the parent to a worker. `open` is followed by `shared`, and `batch` by its tasks. */
export type Command =
  | ConfigureCommand
  | OpenCommand
  | BatchCommand
  | { type: 'cancel' }
  | { type: 'close'; scope: number }
  | { type: 'exit' };

/** A failure that the worker lived through. `thrown` is from `encodeThrown`. */
export type TaskFault =
  | { kind: 'threw'; thrown: Buffer; hint: string | undefined }
  | { kind: 'unclonable'; what: 'task' | 'result'; thrown: Buffer };

/** From a worker to the parent. Results and start marks have cheaper entries of their own. */
export type Report =
  | { type: 'ready' }
  | { type: 'opening' }
  | { type: 'opened'; hasTeardown: boolean }
  | { type: 'notOpened' }
  | { type: 'unusable'; scope: number; reason: string; thrown: Buffer | undefined }
  | { type: 'failed'; index: number; fault: TaskFault }
  | { type: 'notified'; index: number; message: Buffer }
  | { type: 'paused' }
  | { type: 'ended'; startedCount: number; elapsedMs: number; hasGrown: boolean }
  | { type: 'closed'; thrown: Buffer | undefined }
  | { type: 'crashed'; thrown: Buffer };

/** Gives what is to be written to the socket. With a `stash`, that can be just the frame's header. */
export function encodeCommand(
  command: Command,
  payload: readonly Buffer[],
  frameNumber: number,
  stash?: Stash,
): Buffer[] {
  const out = new ByteWriter(128);
  out.claim(FRAME_HEADER + 4);
  writeValue(out, command);
  const head = out.bytes.subarray(FRAME_HEADER, out.end);
  head.writeUInt32LE(head.length);
  const length = payload.reduce((sum, piece) => sum + piece.length, head.length);
  const stashedAt = stash?.put([head, ...payload], length) ?? 0;
  writeFrameHeader(out.bytes, length, frameNumber, stashedAt);
  if (stashedAt) return [out.bytes.subarray(0, FRAME_HEADER)];
  if (length >= MIN_UNCOPIED_BYTES) return [out.written(), ...payload];
  for (const piece of payload) out.append(piece);
  return [out.written()];
}

export function decodeCommand(body: Buffer): [command: Command, payload: Buffer] {
  return [readValue(body, 4) as Command, body.subarray(body.readUInt32LE(0))];
}
