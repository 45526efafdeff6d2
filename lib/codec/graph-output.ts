import type { ByteWriter } from './byte-writer.js';
import { byteLengthOf, claimTagged, writeBytes, writeLongString } from './primitives.js';
import { checkSize } from './refusal.js';
import { GRAPH_HEADER, GraphTag, Tag } from './tags.js';

/** A string that is read from a chunk keeps the whole chunk alive, so chunks are small. */
const CHUNK_LENGTH = 8192;
/** An object with more keys, or one that comes after so many shapes, is taken for a dictionary, whose keys do not repeat. */
const MAX_SHAPE_KEYS = 64;
const MAX_SHAPE_NODES = 16_384;

/** A list of keys that objects may have in common. It links to the lists that are one key longer. */
class Shape {
  id = -1;
  lastKey: string | undefined;
  last: Shape | undefined;
  next: Map<string, Shape> | undefined;
}

/**
 * The bytes of one graph: its structure, and behind that a tail with its text and binary data.
 * Strings are joined, since Node copies one long string far faster than many short ones. The tail is
 * copied last, so a value that is too large is refused before it has taken memory.
 */
export class GraphOutput {
  readonly #base: number;
  readonly #tail: (string | Uint8Array)[] = [];
  #tailLength = 0;
  /** The text that is being joined, and its place in the tail. */
  #chunk = '';
  #chunkAt = -1;
  readonly #emptyShape = new Shape();
  #shapeNodes = 0;
  #shapeCount = 0;

  constructor(
    private readonly out: ByteWriter,
    private readonly maxBytes: number,
  ) {
    this.#base = out.length;
    claimTagged(out, Tag.Graph, GRAPH_HEADER);
  }

  tag(tag: number): void {
    claimTagged(this.out, tag, 0);
  }

  counted(tag: number, count: number): void {
    const offset = claimTagged(this.out, tag, 4);
    this.out.view.setUint32(offset, count, true);
  }

  text(text: string): void {
    const { length } = text;
    if (length < 256) {
      const offset = claimTagged(this.out, GraphTag.ShortText, 1);
      this.out.bytes[offset] = length;
    } else {
      this.counted(GraphTag.Text, length);
    }
    if (length === 0) return;
    if (this.#chunkAt < 0 || this.#chunk.length + length > CHUNK_LENGTH) {
      this.#endChunk();
      this.#chunkAt = this.#tail.push('') - 1;
    }
    this.#chunk += text;
  }

  bytes(bytes: Uint8Array): void {
    this.#tail.push(bytes);
    this.#grow(bytes.length);
  }

  /** Names an object's keys, which are spelled out only the first time. Gives false for a dictionary. */
  shape(keys: readonly string[]): boolean {
    if (keys.length > MAX_SHAPE_KEYS) return false;
    let shape = this.#emptyShape;
    for (const key of keys) {
      const next = shape.lastKey === key ? shape.last : this.#extend(shape, key);
      if (!next) return false;
      shape = next;
    }
    if (shape.id >= 0) {
      this.counted(GraphTag.KnownShape, shape.id);
    } else {
      shape.id = this.#shapeCount++;
      this.counted(GraphTag.NewShape, keys.length);
      for (const key of keys) this.text(key);
    }
    return true;
  }

  checkSize(): void {
    checkSize(this.out.length - this.#base + this.#tailLength + this.#chunk.length, this.maxBytes);
  }

  finish(flags: number): void {
    const { out } = this;
    this.#endChunk();
    const structureLength = out.length - this.#base - 1 - GRAPH_HEADER;
    const sizes = this.#tail.map((item) => (typeof item === 'string' ? byteLengthOf(item) : item.length));
    const tailBytes = sizes.reduce((sum, size) => sum + 5 + size, 0);
    checkSize(structureLength + tailBytes, this.maxBytes);
    out.reserve(tailBytes);
    this.#tail.forEach((item, i) =>
      typeof item === 'string' ? writeLongString(out, item, sizes[i]) : writeBytes(out, item),
    );
    const header = out.start + this.#base + 1;
    out.view.setUint32(header, out.end - header - 4, true);
    out.view.setUint8(header + 4, flags);
    out.view.setUint32(header + 5, structureLength, true);
  }

  #extend(shape: Shape, key: string): Shape | undefined {
    let next = shape.next?.get(key);
    if (!next) {
      if (this.#shapeNodes++ >= MAX_SHAPE_NODES) return undefined;
      next = new Shape();
      // Most shapes have one successor, and need no map.
      if (shape.last) (shape.next ??= new Map([[shape.lastKey!, shape.last]])).set(key, next);
    }
    shape.lastKey = key;
    return (shape.last = next);
  }

  #endChunk(): void {
    const chunk = this.#chunk;
    if (this.#chunkAt >= 0) this.#tail[this.#chunkAt] = chunk;
    this.#chunk = '';
    this.#grow(chunk.length);
    // Scanning the chunk makes V8 flatten it now, so that its many small pieces are freed while they are young.
    if (chunk.length <= CHUNK_LENGTH) byteLengthOf(chunk);
  }

  #grow(length: number): void {
    this.#tailLength += length;
    this.checkSize();
  }
}
