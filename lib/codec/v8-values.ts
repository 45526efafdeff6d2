import type * as V8 from 'node:v8';
import { explainDepth } from './refusal.js';
import { createView } from './views.js';

// Loaded on demand, since most runs never need it.
const v8 = (): typeof V8 => process.getBuiltinModule('node:v8');

/** The version of V8's format that every supported Node reads. */
const FORMAT_VERSION = 15;
let isPortable: boolean | undefined;

export function v8IsPortable(): boolean {
  return (isPortable ??=
    !process.versions.bun && !process.versions.deno && serialize(0)[1] === FORMAT_VERSION);
}

/** Errors lose their fields, and objects without fields of their own become `{}`. */
export function serialize(value: unknown): Buffer {
  const serializer = new (v8().DefaultSerializer)();
  const _writeHostObject = (object: object): void => {
    if (!ArrayBuffer.isView(object)) throw new Error(`a ${object.constructor.name} could not be cloned`);
    const isBuffer = Buffer.isBuffer(object);
    serializer.writeValue(isBuffer ? 'Buffer' : Object.prototype.toString.call(object).slice(8, -1));
    if (!isBuffer && object.byteLength === object.buffer.byteLength)
      return void serializer.writeValue(object.buffer);
    serializer.writeValue(object.byteLength);
    serializer.writeRawBytes(new Uint8Array(object.buffer, object.byteOffset, object.byteLength));
  };
  Object.assign(serializer, { _writeHostObject }).writeHeader();
  serializer.writeValue(value);
  return serializer.releaseBuffer();
}

export function deserialize(bytes: Buffer): unknown {
  const deserializer = new (v8().Deserializer)(bytes);
  // Node's own gives views into the message, whose memory is used again.
  const _readHostObject = (): ArrayBufferView => {
    const name = deserializer.readValue() as string;
    const content = deserializer.readValue() as ArrayBuffer | number;
    return createView(
      name,
      typeof content === 'number' ? new Uint8Array(deserializer.readRawBytes(content)).buffer : content,
    );
  };
  Object.assign(deserializer, { _readHostObject }).readHeader();
  try {
    return deserializer.readValue();
  } catch (error) {
    throw explainDepth(error);
  }
}
