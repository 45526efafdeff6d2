import type { ByteWriter } from './byte-writer.js';
import { checkSize } from './clone-error.js';
import { byteLengthOf, claimTagged, writeBytes, writeLongString } from './primitives.js';
import { GRAPH_HEADER, GraphTag, Tag } from './tags.js';

/** Strings are joined into chunks. A decoded string keeps its whole chunk in memory, so chunks are small. */
const CHUNK_LENGTH = 8192;
/** An object with more keys, or one that comes after so many shapes, is taken for a dictionary, whose keys do not repeat. */
const MAX_SHAPE_KEYS = 64;
const MAX_SHAPES = 4096;
/** An object is compared with every shape that has its last key, so there must be few of those. */
const MAX_SIMILAR_SHAPES = 32;

/** A list of keys that has been spelled out once. Later objects with those keys give only its number. */
interface Shape {
  readonly id: number;
  readonly keys: readonly string[];
}

function areEqual(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((key, i) => key === b[i]);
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
  /** By their last key. */
  readonly #shapes = new Map<string | undefined, Shape[]>();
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
    const similar = this.#shapes.get(keys.at(-1)) ?? [];
    const known = similar.find((shape) => areEqual(shape.keys, keys));
    if (known) {
      this.counted(GraphTag.KnownShape, known.id);
      return true;
    }
    const isFull = this.#shapeCount === MAX_SHAPES || similar.length === MAX_SIMILAR_SHAPES;
    if (isFull || keys.length > MAX_SHAPE_KEYS) return false;
    this.#shapes.set(keys.at(-1), [...similar, { id: this.#shapeCount++, keys }]);
    this.counted(GraphTag.NewShape, keys.length);
    for (const key of keys) this.text(key);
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

  #endChunk(): void {
    const chunk = this.#chunk;
    if (this.#chunkAt >= 0) this.#tail[this.#chunkAt] = chunk;
    this.#chunk = '';
    this.#grow(chunk.length);
    // V8 keeps a joined string as its pieces until it is scanned. A large value would hold millions of those.
    if (chunk.length <= CHUNK_LENGTH) byteLengthOf(chunk);
  }

  #grow(length: number): void {
    this.#tailLength += length;
    this.checkSize();
  }
}
