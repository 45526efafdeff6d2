import { encodeValue } from '../../codec/write-value.js';
import { decodeBatch, encodeBatch } from '../../protocol/batch.js';
import { type HostEvent, type HostReport, MAX_SMALL_BYTES } from '../wire.js';
import type { WireAdapter } from './adapter.js';

/** The current version. */
export const wire4: WireAdapter = {
  version: 4,
  openMark: '4',
  specField: 'spec4',
  // BullMQ locks a job before it sends it, so the lock of a large one could run out on the way.
  maxInlineBytes: MAX_SMALL_BYTES,
  takesPieces: true,
  takesLongBatches: true,
  takesWarnings: true,
  encodeSpec: (spec) => encodeValue(spec),
  encodeBatch: (batch) => Buffer.concat(encodeBatch(batch)),
  decodeBatch,
  createReportEncoder: () => (number, events) =>
    encodeValue({ version: 4, number, events } satisfies HostReport),
  readEvent: (event) => event as HostEvent,
};
