import { isUtf8 } from 'node:buffer';
import { setIndex, viewOf } from '../codec/integers.js';
import { RECORD_HEADER } from '../formats/records.js';
import type { EncodedTasks } from '../protocol/tasks.js';
import { InputFault } from './fault.js';

export function notUtf8(line: number): InputFault {
  const remedy = `Set "encoding" to what the file was saved in. From Excel or Windows that is often 'windows-1252'.`;
  return new InputFault(`it has bytes that are not UTF-8. ${remedy}`, line);
}

/** Gathers records that lie in one buffer, and makes encoded tasks of them without an object for each. */
export class Block {
  /** Start, end, line and index of each record. A plain array of them would make V8 grow its heap. */
  #room = new Float64Array(4);
  #length = 0;

  constructor(readonly chunk: Buffer) {}

  add(start: number, end: number, line: number, index: number): void {
    const at = this.#length;
    if (at === this.#room.length) {
      const grown = new Float64Array(8 * at);
      grown.set(this.#room);
      this.#room = grown;
    }
    const room = this.#room;
    room[at] = start;
    room[at + 1] = end;
    room[at + 2] = line;
    room[at + 3] = index;
    this.#length += 4;
  }

  get #fields(): Float64Array {
    return this.#room.subarray(0, this.#length);
  }

  /** Drops the first record that is not UTF-8 and all after it, and gives that record's line. */
  dropInvalid(): number | undefined {
    const { chunk } = this;
    const fields = this.#fields;
    if (isUtf8(chunk.subarray(fields[0], fields.at(-3)))) return undefined;
    for (let i = 0; i < fields.length; i += 4)
      if (!isUtf8(chunk.subarray(fields[i], fields[i + 1]))) return fields[(this.#length = i) + 2];
    return undefined;
  }

  /** Leaves the tasks' position at 0, since only the run knows it. */
  encode(layout: Buffer): EncodedTasks {
    const fields = this.#fields;
    const count = fields.length / 4;
    const [first = 0, last = 0] = [fields[0], fields.at(-3)];
    // The text is copied behind the room for the headers, since moving it within one buffer is the cheapest call.
    const bytes = Buffer.allocUnsafe(count * RECORD_HEADER + last - first);
    const shift = count * RECORD_HEADER - first;
    this.chunk.copy(bytes, first + shift, first, last);

    const view = viewOf(bytes);
    let at = 0;
    for (let i = 0; i < fields.length; i += 4) {
      const length = RECORD_HEADER + fields[i + 1]! - fields[i]!;
      bytes.copyWithin(at + RECORD_HEADER, fields[i]! + shift, fields[i + 1]! + shift);
      view.setUint32(at, length, true);
      view.setUint32(at + 4, 1, true);
      setIndex(view, at + 8, fields[i + 3]!);
      setIndex(view, at + 16, fields[i + 2]!);
      at += length;
    }
    return { bytes, view, start: 0, end: at, count, position: 0, layout };
  }
}
