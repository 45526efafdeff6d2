import { isDeepStrictEqual } from 'node:util';
import { ByteWriter } from '../codec/byte-writer.js';
import { writeBytes } from '../codec/primitives.js';
import { readValue } from '../codec/read-value.js';
import { attempt } from '../codec/refusal.js';
import { BEYOND_V8, Tag } from '../codec/tags.js';
import { serialize } from '../codec/v8-values.js';
import { eachTaskOf, type EncodedTasks, TASK_HEADER } from '../protocol/tasks.js';
import { type RemoteRunSpec, versionError, WIRE_VERSION } from './wire.js';

// Values for peers of version 1, which read trees and V8's format, but no graphs.

const LIMIT =
  'holds a URL, a registered class or an error with fields of its own, which version 1 would change';

export function encodeForWire1(value: unknown): Buffer {
  const out = new ByteWriter(128);
  writeBytes(out, serialize(value), Tag.V8);
  return out.written();
}

/** Gives nothing if the value would not arrive as it is. */
function toWire1(bytes: Buffer): Buffer | undefined {
  if (bytes[0] !== Tag.Graph) return bytes;
  return attempt(() => {
    const value = readValue(bytes);
    const encoded = encodeForWire1(value);
    const isDoubtful = (bytes.readUInt8(5) & BEYOND_V8) !== 0;
    return !isDoubtful || isDeepStrictEqual(readValue(encoded), value) ? encoded : undefined;
  });
}

function forOldHost(bytes: Buffer, subject: string): Buffer {
  const converted = toWire1(bytes);
  if (!converted) throw versionError(WIRE_VERSION, 1, `${subject} ${LIMIT}`);
  return converted;
}

/** This and the two below throw an error that names both versions. */
export function forOldClient(bytes: Buffer, subject: string): Buffer {
  const converted = toWire1(bytes);
  if (!converted) throw versionError(1, WIRE_VERSION, `${subject} ${LIMIT}`);
  return converted;
}

export function specForOldHost({ action, shared, timeoutMs, haltFrom, takesOutput }: RemoteRunSpec): Buffer {
  if (takesOutput) throw versionError(WIRE_VERSION, 1, 'version 1 has no "onOutput"');
  return encodeForWire1({ action, shared: forOldHost(shared, '"shared"'), timeoutMs, haltFrom });
}

export function tasksForOldHost(groups: readonly EncodedTasks[]): Buffer {
  const out = new ByteWriter(1024);
  for (const { bytes, start, end, index } of eachTaskOf(groups)) {
    const value = forOldHost(bytes.subarray(start + TASK_HEADER, end), `task ${index}`);
    out.append(bytes, start, start + TASK_HEADER);
    out.view.setUint32(out.end - TASK_HEADER, TASK_HEADER + value.length, true);
    out.append(value);
  }
  return out.written();
}
