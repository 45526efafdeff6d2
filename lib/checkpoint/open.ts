import { dirname } from 'node:path';
import type { CheckpointError } from '../errors.js';
import { setImmediate, systemClock } from '../support/clock.js';
import { Appender } from './appender.js';
import { LookupByIndex } from './by-index.js';
import { LookupByKey } from './by-key.js';
import { Checkpoint } from './checkpoint.js';
import { Epochs, type EpochsJob } from './epochs.js';
import { checkpointError, madeIncrementally, START_OVER, toCheckpointError } from './errors.js';
import { FollowedFile } from './followed-file.js';
import {
  appendRecord,
  INCREMENTAL_VERSION,
  MAGIC,
  PREAMBLE,
  readAt,
  RecordKind,
  VERSION,
  WRITE_MAGIC,
} from './format.js';
import { type CheckpointJob, difference, identify, type Identity } from './identity.js';
import { openLocked } from './lock.js';
import type { Lookup } from './lookup.js';
import { CheckpointReader } from './reader.js';
import { syncFolder, unsyncedWarning } from './sync.js';

export interface CheckpointRequest extends EpochsJob {
  key: ((task: unknown) => unknown) | undefined;
  /** The tasks, if they are all known. */
  items: readonly unknown[] | undefined;
  /** Gives nothing once the run has stopped. */
  actionName(): Promise<string | undefined>;
  /** Sentences to append to the error for the task that was pulled last, if that is not the recorded one. */
  adviceOnInput?: () => string;
  onError(error: CheckpointError): void;
}

/** Locks and verifies the file, or starts a new one. Whatever it refuses, it leaves as it was. */
export async function openCheckpoint(request: CheckpointRequest): Promise<Checkpoint | undefined> {
  const { path, action, shared, key, items, warn } = request;
  const exportName = await request.actionName();
  if (exportName === undefined) return undefined;
  const subject = {
    action,
    exportName,
    shared,
    isKeyed: key !== undefined,
    ignoresText: request.redoOnCodeChange,
  };
  const wrap = (error: unknown): never => {
    throw toCheckpointError(path, error);
  };

  const file = await openLocked(path, warn).catch(wrap);
  const { fd } = file;
  try {
    const epochs = new Epochs(request);
    let appender: Appender | undefined = undefined;
    const lookup = key
      ? new LookupByKey(fd, path, key)
      : new LookupByIndex(fd, path, items, epochs, () => appender?.undo(), request.adviceOnInput);
    const end = await verify(fd, path, subject, lookup, epochs).catch(wrap);
    // This is not wrapped, since what the user's `key` throws is no fault of the file.
    if (items && lookup instanceof LookupByKey) lookup.prepare(items);
    const onError = (error: unknown): void => request.onError(toCheckpointError(path, error));
    appender = new Appender(new FollowedFile(file, path, warn), end, onError, systemClock, () =>
      warn(unsyncedWarning(path)),
    );
    if (end === 0) await begin(appender, path, subject).catch(wrap);
    return new Checkpoint({ path, lookup, epochs, appender, warn });
  } catch (error) {
    await file.release();
    throw error;
  }
}

function checkPreamble(fd: number, path: string): void {
  const preamble = readAt(fd, 0, PREAMBLE.length);
  if (preamble.subarray(0, WRITE_MAGIC.length).equals(WRITE_MAGIC))
    throw checkpointError(
      path,
      'it is the checkpoint of a `write`, and holds no results',
      'Use another path.',
    );
  const version = preamble[MAGIC.length] ?? VERSION;
  const expected = Buffer.from(PREAMBLE.with(MAGIC.length, version)).subarray(0, preamble.length);
  if (!preamble.equals(expected) || version === 0)
    throw checkpointError(path, 'it is not a checkpoint', 'Use another path.');
  if (version === INCREMENTAL_VERSION) throw madeIncrementally(path);
  if (version > VERSION) {
    throw checkpointError(
      path,
      `its format version, ${version}, is newer than this release's, ${INCREMENTAL_VERSION}`,
      'Upgrade fork-reactor.',
    );
  }
}

/** Gives where the good part of the file ends: 0 if it is new, or was cut off before its first record was whole. */
async function verify(
  fd: number,
  path: string,
  subject: CheckpointJob,
  lookup: Lookup,
  epochs: Epochs,
): Promise<number> {
  checkPreamble(fd, path);
  const reader = new CheckpointReader(fd, 256 * 1024);
  const damage = (at: number): CheckpointError =>
    checkpointError(
      path,
      `it is damaged at byte ${at}`,
      `Restore it from a copy, or cut it to ${at} bytes to run the later tasks again.`,
    );
  let end = PREAMBLE.length;
  let count = 0;
  for (let record = reader.next(end); record; record = reader.next(end)) {
    if (count++ === 0) {
      if (record.position !== end) throw damage(end);
      const reason = difference(JSON.parse(record.payload.toString()) as Identity, subject, path);
      if (reason) throw checkpointError(path, reason, START_OVER);
    } else if (record.payload.readDoubleLE() === RecordKind.Epoch) {
      epochs.add(record);
    } else if (!epochs.isLatestRedone) {
      lookup.add(record);
      epochs.noteRecorded();
    }
    end = record.end;
    // A large file takes seconds, in which the program's other work should go on.
    if (count % 20_000 === 0) await new Promise((resolve) => setImmediate(resolve));
  }
  if (reader.firstAfter(end)) throw damage(end);
  return count === 0 ? 0 : end;
}

async function begin(appender: Appender, path: string, subject: CheckpointJob): Promise<void> {
  appender.out.append(PREAMBLE);
  appendRecord(appender.out, Buffer.from(JSON.stringify(identify(subject, path))));
  await appender.sync();
  await syncFolder(dirname(path));
}
