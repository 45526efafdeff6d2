/** What the tasks from the first up to some point came to. */
export class Tally {
  succeeded = 0;
  failed = 0;
  /** Records in the output. */
  written = 0;
  /** The two halves of a hash of the tasks. It is a sum, so that spans of them can be hashed in any order. */
  low = 0;
  high = 0;

  get count(): number {
    return this.succeeded + this.failed;
  }

  add(other: Omit<Tally, 'count' | 'add'>): this {
    this.succeeded += other.succeeded;
    this.failed += other.failed;
    this.written += other.written;
    this.low = (this.low + other.low) | 0;
    this.high = (this.high + other.high) | 0;
    return this;
  }
}
