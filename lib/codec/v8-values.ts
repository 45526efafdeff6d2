import { types } from 'node:util';
import { DefaultSerializer, Deserializer } from 'node:v8';

export const MAX_VALUE_BYTES = 1024 ** 3;

export function checkSize(byteLength: number): void {
  if (byteLength > MAX_VALUE_BYTES) {
    throw new RangeError('it is larger than the limit of 1 GiB; write it to a file and pass the path');
  }
}

type ViewConstructor = new (buffer: ArrayBuffer) => ArrayBufferView;

class ValueSerializer extends DefaultSerializer {
  #viewBytes = 0;

  _writeHostObject(object: object): void {
    if (!ArrayBuffer.isView(object)) throw new Error(`a ${object.constructor.name} could not be cloned`);
    checkSize((this.#viewBytes += object.byteLength));
    const isBuffer = Buffer.isBuffer(object);
    this.writeValue(isBuffer ? 'Buffer' : Object.prototype.toString.call(object).slice(8, -1));
    // Views of a whole buffer go on sharing it. A slice takes only its own bytes along.
    const whole = !isBuffer && object.byteLength === object.buffer.byteLength;
    if (whole && !types.isSharedArrayBuffer(object.buffer)) {
      this.writeValue(object.buffer);
    } else {
      this.writeValue(object.byteLength);
      this.writeRawBytes(new Uint8Array(object.buffer, object.byteOffset, object.byteLength));
    }
  }
}

// Node's own deserializer gives views into the message, whose memory is used again.
class ValueDeserializer extends Deserializer {
  _readHostObject(): ArrayBufferView {
    const name = this.readValue() as string;
    const content = this.readValue() as ArrayBuffer | number;
    const buffer = typeof content === 'number' ? new Uint8Array(this.readRawBytes(content)).buffer : content;
    if (name === 'Buffer') return Buffer.from(buffer);
    const View =
      /^(\w+\d\w*Array|DataView)$/.test(name) && (Reflect.get(globalThis, name) as ViewConstructor);
    if (!View) throw new Error(`this version of Node has no ${name}`);
    return new View(buffer);
  }
}

function explainDepth(error: unknown): unknown {
  const overflow = error instanceof RangeError && error.message.includes('call stack');
  return overflow ? new RangeError('it is nested too deeply; keep it within 1,000 levels') : error;
}

export function serialize(value: unknown): Buffer {
  if (types.isArrayBuffer(value)) checkSize(value.byteLength);
  const serializer = new ValueSerializer();
  serializer.writeHeader();
  try {
    serializer.writeValue(value);
  } catch (error) {
    throw explainDepth(error);
  }
  return serializer.releaseBuffer();
}

export function deserialize(bytes: Buffer): unknown {
  const deserializer = new ValueDeserializer(bytes);
  deserializer.readHeader();
  try {
    return deserializer.readValue();
  } catch (error) {
    throw explainDepth(error);
  }
}
