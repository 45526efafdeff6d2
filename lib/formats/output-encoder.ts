import type { ByteWriter } from '../codec/byte-writer.js';
import { checkSize } from '../codec/clone-error.js';
import type { Encoder } from '../protocol/callable.js';
import type { Formats } from '../protocol/formats.js';
import type { Sums } from '../protocol/results.js';
import type { EncodedTask } from '../protocol/tasks.js';
import type { Formatter } from './format.js';
import { type Section, sizeOfSection, writeRecord, writeSection } from './sections.js';
import { RecordHasher } from './task-hash.js';

/** A generator's records become bytes whenever they are this long together, so that no more than that waits as strings. */
const MAX_SECTION_LENGTH = 64 * 1024;

/** The records of one task, formatted as they come. */
export class TaskOutput {
  /** What kept a record from being formatted. That is no throw of the action, and is not retried. */
  failure: { error: unknown } | undefined;
  readonly #sections: Section[] = [];
  #size = 0;
  #count = 0;
  #keys = '';
  #text = '';

  constructor(private readonly formatter: Formatter) {}

  /** Gives false once there is a failure. */
  add(value: unknown): boolean {
    if (value === undefined) return true;
    try {
      const text = this.formatter.format(value);
      this.addFormatted(text, this.formatter.keys ?? '');
    } catch (error) {
      this.failure = { error };
    }
    return !this.failure;
  }

  addFormatted(text: string, keys: string): this {
    if (keys !== this.#keys || this.#text.length > MAX_SECTION_LENGTH) this.#endSection();
    this.#keys = keys;
    this.#text += `${text}\n`;
    this.#count++;
    return this;
  }

  sections(): Section[] {
    if (this.failure) throw this.failure.error;
    this.#endSection();
    return this.#sections;
  }

  #endSection(): void {
    if (this.#count === 0) return;
    const text = Buffer.from(this.#text);
    checkSize((this.#size += text.length));
    this.#sections.push({ count: this.#count, keys: this.#keys, text });
    this.#text = '';
    this.#count = 0;
  }
}

/** Writes a result as bytes of the output: as finished text, unless the parent has yet to arrange it. */
export class OutputEncoder implements Encoder {
  readonly subject = 'output';
  readonly #hasher = new RecordHasher();
  readonly #sums: Sums = { written: 0, low: 0, high: 0 };

  constructor(
    readonly formatter: Formatter,
    private readonly formats: Formats,
  ) {}

  encode(out: ByteWriter, result: unknown, task: EncodedTask): Sums | undefined {
    if (result instanceof TaskOutput) return this.#encodeAll(out, result, task);
    const { formatter } = this;
    if (result === undefined) return this.formats.takesText ? this.#sumsOf(0, task) : undefined;
    if (this.formats.takesText && formatter.write?.(out, result)) return this.#sumsOf(1, task);
    const text = formatter.format(result);
    if (formatter.keys || !this.formats.takesText)
      return this.#encodeAll(out, new TaskOutput(formatter).addFormatted(text, formatter.keys ?? ''), task);
    writeRecord(out, text);
    return this.#sumsOf(1, task);
  }

  #encodeAll(out: ByteWriter, output: TaskOutput, task: EncodedTask): Sums | undefined {
    const sections = output.sections();
    out.reserve(sections.reduce((sum, section) => sum + sizeOfSection(section), 0));
    if (!this.formats.takesText || sections.some(({ keys }) => keys)) {
      for (const section of sections) writeSection(out, section);
      return undefined;
    }
    let written = 0;
    for (const { count, text } of sections) {
      out.append(text);
      written += count;
    }
    return this.#sumsOf(written, task);
  }

  #sumsOf(written: number, task: EncodedTask): Sums {
    const sums = this.#sums;
    sums.written = written;
    sums.low = sums.high = 0;
    if (this.formats.hashesRecords) this.#hasher.addTo(sums, task);
    return sums;
  }
}
