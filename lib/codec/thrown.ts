import { ByteWriter } from './byte-writer.js';
import { isError } from './error-parts.js';
import { GraphWriter } from './graph-writer.js';
import { orUndefined } from './or-undefined.js';
import { readValue } from './read-value.js';
import { summarize } from './summary.js';

/** Encodes whatever was thrown, less the fields that cannot travel. It never throws itself. */
export function encodeThrown(thrown: unknown): Buffer {
  const encode = (value: unknown, isFieldByField = false): Buffer => {
    const out = new ByteWriter(1024);
    new GraphWriter(out, 'thrown').writeRoot(value, isFieldByField);
    return out.written();
  };
  const isObject = typeof thrown === 'object' && thrown !== null;
  return (
    orUndefined(() => encode(thrown)) ??
    (isObject ? orUndefined(() => encode(thrown, true)) : undefined) ??
    encode(summarize(thrown))
  );
}

/** It never throws, so that a failure always has an outcome. An instance of an unknown class comes as its data. */
export function decodeThrown(
  bytes: Buffer,
  onUnknownClass: (name: string) => void = () => undefined,
): unknown {
  try {
    return readValue(bytes, 0, onUnknownClass);
  } catch (error) {
    return new Error(`what was thrown cannot be decoded (${summarize(error)})`);
  }
}

export function stackOf(thrown: unknown): string | undefined {
  return isError(thrown) && typeof thrown.stack === 'string' ? thrown.stack : undefined;
}
