import { open } from 'node:fs/promises';
import { TagReader } from '../../formats/tagged-text.js';
import { WINDOW_BYTES } from './partitioner.js';

/** Reads the first `length` bytes of a file of tagged text, in windows that end with a whole piece. Each is written over by the next. */
export async function* windowsOf(path: string, length: number): AsyncGenerator<Buffer> {
  const file = await open(path, 'r');
  try {
    let bytes = Buffer.allocUnsafe(Math.min(WINDOW_BYTES, length));
    for (let position = 0; position < length;) {
      const wanted = Math.min(bytes.length, length - position);
      const { bytesRead } = await file.read(bytes, 0, wanted, position);
      const reader = new TagReader(bytes, 0, bytesRead);
      while (reader.next());
      if (reader.end > 0) yield bytes.subarray(0, reader.end);
      else if (bytesRead === wanted && position + reader.neededBytes <= length)
        bytes = Buffer.allocUnsafe(reader.neededBytes);
      else throw new Error(`${path} is cut off. Run the job again.`);
      position += reader.end;
    }
  } finally {
    await file.close();
  }
}
