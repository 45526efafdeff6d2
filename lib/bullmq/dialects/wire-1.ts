import { ByteWriter } from '../../codec/byte-writer.js';
import { eachTaskOf, type EncodedTasks, TASK_HEADER } from '../../protocol/tasks.js';
import {
  eachResultOf,
  type HostEvent,
  type RemoteRunSpec,
  versionError,
  WIRE_VERSION,
  writeResult,
} from '../wire.js';
import type { Dialect, ReportEncoder } from './dialect.js';
import { encodeForWire1, thrownFromWire1, thrownToWire1, valueToWire1 } from './wire-1-values.js';
import { toVersion2, wire2 } from './wire-2.js';

const LIMIT =
  'holds a URL, a registered class or an error with fields of its own, which version 1 would change';

/** Version 1 has no `onOutput`, encodes fewer kinds of value, and sends all tasks inside their jobs. */
export const wire1: Dialect = {
  ...wire2,
  version: 1,
  openMark: '',
  specField: 'terms',
  maxInlineBytes: Infinity,
  takesWarnings: false,
  encodeSpec,
  encodeTasks,
  createReportEncoder,
  readEvent: (event) => withThrown(event, thrownFromWire1),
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

function encodeTasks(groups: readonly EncodedTasks[]): Buffer {
  const out = new ByteWriter(1024);
  for (const { bytes, start, end, index } of eachTaskOf(groups)) {
    const value = convert(bytes.subarray(start + TASK_HEADER, end), `task ${index}`, 'host');
    out.append(bytes, start, start + TASK_HEADER);
    out.view.setUint32(out.end - TASK_HEADER, TASK_HEADER + value.length, true);
    out.append(value);
  }
  return out.written();
}

function createReportEncoder(): ReportEncoder {
  /** The first report with a value that could not be converted. Later outcomes are left out, since the client takes them only in order. */
  let brokenNumber = Infinity;
  return (number, events) => {
    const converted: HostEvent[] = [];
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

function toVersion1(event: HostEvent): HostEvent[] {
  switch (event.type) {
    case 'timed':
      return [];
    case 'notified':
      return [{ ...event, message: convert(event.message, 'a message of a task', 'client') }];
    case 'results': {
      const out = new ByteWriter(event.results.length);
      for (const [index, start, end] of eachResultOf(event.results)) {
        const result = convert(event.results.subarray(start, end), `the result of task ${index}`, 'client');
        writeResult(out, index, result, 0, result.length);
      }
      return [{ ...event, results: out.written() }];
    }
    default:
      return [withThrown(event, thrownToWire1)];
  }
}

function withThrown(event: HostEvent, change: (thrown: Buffer) => Buffer): HostEvent {
  if (event.type === 'broke' && event.thrown) return { ...event, thrown: change(event.thrown) };
  if (event.type !== 'failed' || !('thrown' in event.failure) || !event.failure.thrown) return event;
  return { ...event, failure: { ...event.failure, thrown: change(event.failure.thrown) } };
}
