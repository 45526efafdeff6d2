import type * as V8 from 'node:v8';
import { explainDepth } from './clone-error.js';
import { createView, viewNameOf } from './views.js';

// V8's format is what older checkpoints hold and older peers speak. Most runs never load it.
const v8 = (): typeof V8 => process.getBuiltinModule('node:v8');

/** Errors lose their fields, and objects without fields of their own become `{}`. */
export function serialize(value: unknown): Buffer {
  const serializer = new (v8().DefaultSerializer)();
  const _writeHostObject = (object: object): void => {
    if (!ArrayBuffer.isView(object)) throw new Error(`a ${object.constructor.name} could not be cloned`);
    serializer.writeValue(viewNameOf(object));
    if (object.byteLength === object.buffer.byteLength) return void serializer.writeValue(object.buffer);
    serializer.writeValue(object.byteLength);
    serializer.writeRawBytes(new Uint8Array(object.buffer, object.byteOffset, object.byteLength));
  };
  Object.assign(serializer, { _writeHostObject }).writeHeader();
  serializer.writeValue(value);
  return serializer.releaseBuffer();
}

export function deserialize(bytes: Buffer): unknown {
  const deserializer = new (v8().Deserializer)(bytes);
  // Node's default would give views into the message, which the next message may overwrite.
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
