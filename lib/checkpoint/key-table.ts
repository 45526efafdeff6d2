const PAGE_BITS = 14;
const PAGE_SIZE = 2 ** PAGE_BITS;
/** A hash (16 bytes), and two numbers of 8. */
const ROW_BYTES = 32;
const [POSITION, INDEX] = [16, 24];

/**
 * A row for each key: its 128-bit hash, where its latest record is, and which task of this run has it.
 * It takes 40 to 56 bytes a key, where a `Map` would take over 100 and stop at 2^24 of them.
 */
export class KeyTable {
  readonly #pages: DataView[] = [];
  /** A hash table with open addressing. A slot holds a row's number plus one, or 0 if it is free. */
  #slots = new Uint32Array(1024);
  #count = 0;

  /** The row of this hash, which is added if it is new. */
  rowOf(hash: DataView): number {
    const slots = this.#slots;
    const mask = slots.length - 1;
    let slot = hash.getInt32(0, true) & mask;
    for (; slots[slot] !== 0; slot = (slot + 1) & mask)
      if (this.#hasHash(slots[slot]! - 1, hash)) return slots[slot]! - 1;
    const row = this.#count++;
    if (row % PAGE_SIZE === 0) this.#pages.push(new DataView(new ArrayBuffer(PAGE_SIZE * ROW_BYTES)));
    copyHash(hash, 0, this.#pageOf(row), offsetOf(row));
    slots[slot] = row + 1;
    if (2 * this.#count > slots.length) this.#grow();
    return row;
  }

  writeHash(row: number, target: DataView, at: number): void {
    copyHash(this.#pageOf(row), offsetOf(row), target, at);
  }

  /** 0 if the key has no record. */
  positionOf(row: number): number {
    return this.#pageOf(row).getFloat64(offsetOf(row) + POSITION);
  }

  setPosition(row: number, position: number): void {
    this.#pageOf(row).setFloat64(offsetOf(row) + POSITION, position);
  }

  /** Assigns the key to the task of this index, unless another has it. Gives the index of the task that has it now. */
  claim(row: number, index: number): number {
    const [page, at] = [this.#pageOf(row), offsetOf(row) + INDEX];
    if (page.getFloat64(at) === 0) page.setFloat64(at, index + 1);
    return page.getFloat64(at) - 1;
  }

  #pageOf(row: number): DataView {
    return this.#pages[row >>> PAGE_BITS]!;
  }

  #hasHash(row: number, hash: DataView): boolean {
    const page = this.#pageOf(row);
    for (let i = 0; i < 16; i += 4) if (page.getInt32(offsetOf(row) + i) !== hash.getInt32(i)) return false;
    return true;
  }

  #grow(): void {
    const slots = (this.#slots = new Uint32Array(2 * this.#slots.length));
    const mask = slots.length - 1;
    for (let row = 0; row < this.#count; row++) {
      let slot = this.#pageOf(row).getInt32(offsetOf(row), true) & mask;
      while (slots[slot] !== 0) slot = (slot + 1) & mask;
      slots[slot] = row + 1;
    }
  }
}

function offsetOf(row: number): number {
  return (row % PAGE_SIZE) * ROW_BYTES;
}

function copyHash(from: DataView, fromAt: number, to: DataView, toAt: number): void {
  for (let i = 0; i < 16; i += 4) to.setInt32(toAt + i, from.getInt32(fromAt + i));
}
