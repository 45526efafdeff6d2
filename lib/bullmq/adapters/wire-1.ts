import { type HostEvent, type RemoteRunSpec, versionError, WIRE_VERSION } from '../wire.js';
import type { OlderEvent, ReportEncoder, WireAdapter } from './adapter.js';
import { encodeForWire1, thrownFromWire1, thrownToWire1, valueToWire1 } from './wire-1-values.js';
import { toVersion2, wire2 } from './wire-2.js';
import { encodeSingly, toVersion3 } from './wire-3.js';

const LIMIT =
  'holds a URL, a registered class or an error with fields of its own, which version 1 would change';

/** Version 1 has no `onOutput`, encodes fewer kinds of value, and sends all tasks inside their jobs. */
export const wire1: WireAdapter = {
  ...wire2,
  version: 1,
  openMark: '',
  specField: 'terms',
  maxInlineBytes: Infinity,
  takesWarnings: false,
  encodeSpec,
  encodeBatch: (batch) => encodeSingly(batch, (bytes, index) => convert(bytes, `task ${index}`, 'host')),
  createReportEncoder,
  readEvent: (event) => withThrown(wire2.readEvent(event), thrownFromWire1),
};

function convert(bytes: Buffer, subject: string, older: 'client' | 'host'): Buffer {
  const converted = valueToWire1(bytes);
  if (converted) return converted;
  const [client, host] = older === 'client' ? [1, WIRE_VERSION] : [WIRE_VERSION, 1];
  throw versionError(client, host, `${subject} ${LIMIT}`);
}

function encodeSpec({ action, shared, timeoutMs, haltFrom, takesOutput }: RemoteRunSpec): Buffer {
  if (takesOutput) throw versionError(WIRE_VERSION, 1, 'version 1 has no "onOutput"');
  return encodeForWire1({ action, shared: convert(shared, '"shared"', 'host'), timeoutMs, haltFrom });
}

function createReportEncoder(): ReportEncoder {
  /** The first report with a value that could not be converted. Later outcomes are left out, since the client takes them only in order. */
  let brokenNumber = Infinity;
  return (number, events) => {
    const converted: OlderEvent[] = [];
    try {
      if (number <= brokenNumber)
        for (const event of events.flatMap(toVersion2))
          for (const each of toVersion1(event)) converted.push(each);
    } catch (error) {
      brokenNumber = number;
      converted.push({
        type: 'broke',
        isLoadError: false,
        message: (error as Error).message,
        thrown: undefined,
      });
    }
    if (number >= brokenNumber) converted.push(...events.filter(({ type }) => type === 'ended'));
    return encodeForWire1({ number, events: converted });
  };
}

function toVersion1(event: HostEvent): OlderEvent[] {
  switch (event.type) {
    case 'timed':
      return [];
    case 'notified':
      return [{ ...event, message: convert(event.message, 'a message of a task', 'client') }];
    case 'completed':
      return [toVersion3(event, (bytes, index) => convert(bytes, `the result of task ${index}`, 'client'))];
    default:
      return [withThrown(event, thrownToWire1)];
  }
}

function withThrown(event: HostEvent, change: (thrown: Buffer) => Buffer): HostEvent {
  if (event.type === 'broke' && event.thrown) return { ...event, thrown: change(event.thrown) };
  if (event.type !== 'failed' || !('thrown' in event.failure) || !event.failure.thrown) return event;
  return { ...event, failure: { ...event.failure, thrown: change(event.failure.thrown) } };
}
