import { isDeepStrictEqual } from 'node:util';
import { ByteWriter } from '../../codec/byte-writer.js';
import { createError, ERROR_KEYS, headOf, isError, setErrorField } from '../../codec/error-parts.js';
import { orUndefined } from '../../codec/or-undefined.js';
import { writeBytes } from '../../codec/primitives.js';
import { readValue } from '../../codec/read-value.js';
import { summarize } from '../../codec/summary.js';
import { BEYOND_V8, Tag } from '../../codec/tags.js';
import { decodeThrown, encodeThrown } from '../../codec/thrown.js';
import { serialize } from '../../codec/v8-values.js';

// Values for peers of version 1, which read trees and V8's format, but no graphs.

export function encodeForWire1(value: unknown): Buffer {
  const out = new ByteWriter(128);
  writeBytes(out, serialize(value), Tag.V8);
  return out.written();
}

/** Gives nothing if the value would not arrive as it is. */
export function valueToWire1(bytes: Buffer): Buffer | undefined {
  if (bytes[0] !== Tag.Graph) return bytes;
  return orUndefined(() => {
    const value = readValue(bytes);
    const encoded = encodeForWire1(value);
    const mayDiffer = (bytes.readUInt8(5) & BEYOND_V8) !== 0;
    return !mayDiffer || isDeepStrictEqual(readValue(encoded), value) ? encoded : undefined;
  });
}

export function thrownToWire1(thrown: Buffer): Buffer {
  return orUndefined(() => toTable(thrown)) ?? toTable(encodeThrown(summarize(decodeThrown(thrown))));
}

export function thrownFromWire1(thrown: Buffer): Buffer {
  return orUndefined(() => fromTable(thrown)) ?? encodeThrown(new Error('what was thrown cannot be decoded'));
}

// In version 1, what was thrown is a root and a table of errors, whose fields are encoded one by one.

type ErrorPart = { node: number } | { list: ErrorPart[] } | { value: Buffer };
type Field = [key: string, part: ErrorPart, enumerable: boolean];
type ErrorTable = [root: ErrorPart, nodes: { base: string; fields: Field[] }[]];

function toTable(bytes: Buffer): Buffer {
  const errors = new Map<object, number>();
  const partOf = (value: unknown, isInList = false): ErrorPart => {
    if (!isInList && Array.isArray(value) && value.some(isError))
      return { list: value.map((item) => partOf(item, true)) };
    if (!isError(value))
      return { value: orUndefined(() => encodeForWire1(value)) ?? encodeForWire1(summarize(value)) };
    if (!errors.has(value)) errors.set(value, errors.size);
    return { node: errors.get(value)! };
  };
  const table: ErrorTable = [partOf(decodeThrown(bytes)), []];
  // Describing one can add others.
  for (const error of errors.keys()) {
    const keys = [...new Set([...ERROR_KEYS, ...Object.getOwnPropertyNames(error)])].filter(
      (key) => key in error,
    );
    const fields = keys.map((key): Field => [
      key,
      partOf(Reflect.get(error, key)),
      Object.prototype.propertyIsEnumerable.call(error, key),
    ]);
    table[1].push({ base: headOf(error).base, fields });
  }
  return encodeForWire1(table);
}

function fromTable(bytes: Buffer): Buffer {
  const [root, nodes] = readValue(bytes) as ErrorTable;
  const errors = nodes.map(({ base, fields }) => {
    const text = (name: string): string => {
      const part = fields.find(([key]) => key === name)?.[1];
      return part && 'value' in part ? String(readValue(part.value)) : '';
    };
    return createError({ base, subclass: '', name: text('name'), message: text('message') });
  });
  const build = (part: ErrorPart): unknown => {
    if ('node' in part) return errors[part.node];
    return 'list' in part ? part.list.map(build) : readValue(part.value);
  };
  errors.forEach((error, node) => {
    for (const [key, part, enumerable] of nodes[node]?.fields ?? [])
      orUndefined(() => setErrorField(error, key, build(part), enumerable));
  });
  return encodeThrown(build(root));
}
