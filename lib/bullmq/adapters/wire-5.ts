import { encodeValue } from '../../codec/write-value.js';
import { decodeBatch, encodeBatch } from '../../protocol/batch.js';
import { type HostEvent, type HostReport, MAX_SMALL_BYTES } from '../wire.js';
import type { WireAdapter } from './adapter.js';

/** The current version. */
export const wire5: WireAdapter = {
  version: 5,
  openMark: '5',
  specField: 'spec5',
  // BullMQ locks a job before it sends it, so the lock of a large one could run out on the way.
  maxInlineBytes: MAX_SMALL_BYTES,
  takesPieces: true,
  takesLongBatches: true,
  takesWarnings: true,
  spansFiles: true,
  encodeSpec: (spec) => encodeValue(spec),
  encodeBatch: (batch) => Buffer.concat(encodeBatch(batch)),
  decodeBatch,
  createReportEncoder: () => (number, events) =>
    encodeValue({ version: 5, number, events } satisfies HostReport),
  readEvent: (event) => event as HostEvent,
};
