import { encodeValue } from '../../codec/write-value.js';
import { bytesOf } from '../../protocol/tasks.js';
import { type HostReport, MAX_SMALL_BYTES } from '../wire.js';
import type { Dialect } from './dialect.js';

/** The current version. */
export const wire3: Dialect = {
  version: 3,
  openMark: '3',
  specField: 'spec3',
  // BullMQ locks a job before it sends it, so the lock of a large one could run out on the way.
  maxInlineBytes: MAX_SMALL_BYTES,
  takesPieces: true,
  takesLongBatches: true,
  takesWarnings: true,
  encodeSpec: (spec) => encodeValue(spec),
  encodeTasks: (groups) => Buffer.concat(bytesOf(groups)),
  createReportEncoder: () => (number, events) =>
    encodeValue({ version: 3, number, events } satisfies HostReport),
  readEvent: (event) => event,
};
