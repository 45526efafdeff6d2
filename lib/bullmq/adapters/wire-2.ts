import { encodeValue } from '../../codec/write-value.js';
import type { HostEvent } from '../wire.js';
import type { WireAdapter } from './adapter.js';
import { toVersion3, wire3 } from './wire-3.js';

/** A client of version 2 refuses events that it does not know, and ends its run for any host that declines. */
export function toVersion2(event: HostEvent): HostEvent[] {
  if (event.type === 'loaded') return [];
  return [event.type === 'declined' ? { ...event, type: 'broke' } : event];
}

/** Version 2 encodes values as version 3 does, but moves each in one piece. */
export const wire2: WireAdapter = {
  ...wire3,
  version: 2,
  openMark: '2',
  specField: 'spec',
  takesPieces: false,
  takesLongBatches: false,
  createReportEncoder: () => (number, events) =>
    encodeValue({ version: 2, number, events: events.flatMap(toVersion2).map((event) => toVersion3(event)) }),
};
