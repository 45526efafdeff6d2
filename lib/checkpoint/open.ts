import { closeSync, constants, fstatSync, fsyncSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { type CheckpointError, ReactorError } from '../errors.js';
import type { ActionRef } from '../protocol/messages.js';
import { Appender } from './appender.js';
import { Checkpoint, failure, otherTask, refusal, START_OVER } from './checkpoint.js';
import { fingerprint } from './fingerprint.js';
import { MAGIC, PREAMBLE, readAt, RECORD_HEADER, RecordScanner, sealRecord, VERSION } from './format.js';
import { difference, identify, type Identity } from './identity.js';
import { lock } from './lock.js';
import { Records } from './records.js';

export interface Opening {
  path: string;
  action: ActionRef;
  /** Encoded. */
  shared: Buffer;
  /** The tasks, if they are all known. */
  items: readonly unknown[] | undefined;
  /** Gives nothing once the run has stopped. */
  actionName(): Promise<string | undefined>;
  onError(error: CheckpointError): void;
}

/** Locks and verifies the file, or starts a new one. Whatever it refuses, it leaves as it was. */
export async function openCheckpoint(opening: Opening): Promise<Checkpoint | undefined> {
  const { path, action, shared } = opening;
  const name = action.kind === 'defined' ? await opening.actionName() : action.name;
  if (name === undefined) return undefined;

  let fd: number | undefined;
  let unlock: Awaited<ReturnType<typeof lock>>;
  const release = async (): Promise<void> => {
    await unlock?.();
    if (fd !== undefined) closeSync(fd);
  };
  try {
    fd = openSync(path, constants.O_RDWR | constants.O_CREAT);
    if (!fstatSync(fd).isFile()) throw refusal(path, 'it is not a regular file', 'Use another path.');
    unlock = await lock(fd, path);
    if (!unlock)
      throw refusal(path, 'a live run is using it', 'Wait for that run to end, or use another path.');

    const identity = identify(action, shared, name, path);
    const records = new Records(fd);
    const end = await verify(fd, opening, identity, records);
    const appender = new Appender(fd, end, (error) => opening.onError(failure(path, error)));
    if (end === 0) begin(appender, identity, path);
    return new Checkpoint(path, records, appender, release);
  } catch (error) {
    await release();
    throw error instanceof ReactorError ? error : failure(path, error);
  }
}

/** Gives where the good part of the file ends: 0 if it is new, or was cut off before its first record was whole. */
async function verify(
  fd: number,
  { path, items }: Opening,
  identity: Identity,
  records: Records,
): Promise<number> {
  const preamble = readAt(fd, 0, PREAMBLE.length);
  if (!preamble.equals(PREAMBLE.subarray(0, preamble.length))) {
    const version =
      preamble.length === PREAMBLE.length &&
      preamble.indexOf(MAGIC) === 0 &&
      preamble.readUInt32LE(MAGIC.length);
    if (!version) throw refusal(path, 'it is not a checkpoint', 'Use another path.');
    const reason = `its format version, ${version}, is newer than this release's, ${VERSION}`;
    throw refusal(path, reason, 'Upgrade fork-reactor.');
  }

  const scanner = new RecordScanner(fd);
  const hasIdentity = scanner.next();
  if (hasIdentity) {
    const reason = difference(
      JSON.parse(scanner.bytes.toString('utf8', scanner.start, scanner.end)) as Identity,
      identity,
    );
    if (reason) throw refusal(path, reason, START_OVER);
  }
  for (let start = scanner.position; hasIdentity && scanner.next(); start = scanner.position) {
    const index = scanner.bytes.readDoubleLE(scanner.start);
    const recorded = scanner.bytes.readDoubleLE(scanner.start + 8);
    if (items && index < items.length && fingerprint(items[index]) !== recorded) throw otherTask(path, index);
    records.add(index, start, scanner.position);
    // A large file takes seconds, in which the program's other work should go on.
    if (records.count % 20_000 === 0) await setImmediate();
  }
  if (scanner.hasLaterRecord()) {
    const remedy = `Restore it from a copy, or cut it to ${scanner.position} bytes to run the later tasks again.`;
    throw refusal(path, `it is damaged at byte ${scanner.position}`, remedy);
  }
  return hasIdentity ? scanner.position : 0;
}

function begin(appender: Appender, identity: Identity, path: string): void {
  const payload = Buffer.from(JSON.stringify(identity));
  appender.out.append(PREAMBLE);
  appender.out.claim(RECORD_HEADER);
  appender.out.append(payload);
  sealRecord(appender.out, payload.length);
  appender.flush();
  try {
    // A new file outlives a power cut only once its folder is synced.
    const folder = openSync(dirname(path), 'r');
    try {
      fsyncSync(folder);
    } finally {
      closeSync(folder);
    }
  } catch {
    // Not every system can.
  }
}
