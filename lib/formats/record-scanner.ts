import { InputFault, unclosedQuote } from './fault.js';

const [TAB, LF, CR, SPACE] = [9, 10, 13, 32];
const MARK = Buffer.from('\ufeff');
const MARK_END = 0xbf;
const EXCERPT_BYTES = 64 * 1024;

const NEAR_BYTES = 32;

/** How the fields of a CSV are set apart. `CsvOptions` explains each part. */
export interface Dialect {
  readonly delimiter: string;
  readonly quote?: string | false | undefined;
  readonly escape?: string | undefined;
  readonly comment?: string | undefined;
  readonly trim?: boolean | undefined;
}

/** With a delimiter they are for CSV, in which a line end between quotes does not end a record. */
export interface ScanRules extends Partial<Dialect> {
  readonly skipsBlank: boolean;
  readonly skipLines: number;
  readonly maxRecordMb: number;
}

/** Is given a record without its line end. Its bytes lie in the chunk, unless it began in an earlier one. */
export type OnRecord = (bytes: Buffer, start: number, end: number, line: number) => void;

/** Bytes that have yet to be cut, and the line that they begin. */
export interface Rest {
  readonly line: number;
  readonly chunks: Buffer[];
}

/**
 * Finds where the records of one file begin and end, in a single scan from its start, so that it never has to guess.
 * As for the parser, a quote opens a quoted field only at the start of a field, and is text anywhere else.
 */
export class RecordScanner {
  /** The physical line that the scan has reached. */
  line: number;
  readonly #delimiter: number;
  /** These two are -1 where the dialect has none. */
  readonly #quoteByte: number;
  readonly #escapeByte: number;
  readonly #comment: Buffer | undefined;
  readonly #maxBytes: number;
  /** The beginning of a record that earlier chunks have left unfinished. */
  #pieces: Buffer[] = [];
  #piecesLength = 0;
  #recordLine: number;
  /** The last byte of the chunk before. */
  #lastByte = LF;
  /**
   * `closed` lasts for the one byte after a quote that may end its field, or be the first of a doubled one, and `spaced`
   * for the spaces after that. `escaped` lasts for the one byte after an escape character.
   */
  #quote: 'none' | 'open' | 'closed' | 'spaced' | 'escaped' = 'none';
  #quoteLine = 0;

  constructor(
    private readonly rules: ScanRules,
    firstLine = 1,
  ) {
    this.line = this.#recordLine = firstLine;
    this.#delimiter = rules.delimiter?.charCodeAt(0) ?? -1;
    const { delimiter, quote = '"', escape, comment } = rules;
    this.#quoteByte = delimiter === undefined || quote === false ? -1 : quote.charCodeAt(0);
    this.#escapeByte = escape === undefined || escape === quote ? -1 : escape.charCodeAt(0);
    this.#comment = comment === undefined ? undefined : Buffer.from(comment);
    this.#maxBytes = rules.maxRecordMb * 1024 * 1024;
  }

  /** What another scanner needs to go on from here. That one must skip blank lines, since it may be given an extra one. */
  get rest(): Rest {
    // The CR is given again, so that an LF after it does not count as a line end of its own.
    if (this.#piecesLength === 0 && this.#lastByte === CR)
      return { line: this.line - 1, chunks: [Buffer.of(CR)] };
    return { line: this.#recordLine, chunks: [...this.#pieces] };
  }

  /** Gives the records that end in `chunk`, and then throws an `InputFault` if the rest cannot be cut. */
  push(chunk: Buffer, onRecord: OnRecord): void {
    const { length } = chunk;
    const [quote, escape] = [this.#quoteByte, this.#escapeByte];
    const find = (byte: number, from: number): number => {
      // Quotes often follow one another closely, and a call into Node costs as much as looking at this many bytes.
      if (byte === quote)
        for (const end = Math.min(from + NEAR_BYTES, length); from < end; from++)
          if (chunk[from] === quote) return from;
      const at = chunk.indexOf(byte, from);
      return at < 0 ? length : at;
    };
    let at = this.#lastByte === CR && chunk[0] === LF ? 1 : 0;
    let start = this.#quote === 'open' ? 0 : at;
    let [nextLf, nextCr, nextQuote] = [-1, -1, quote < 0 ? length : -1];
    let nextEscape = escape < 0 ? length : -1;

    while (at < length) {
      if (this.#quote !== 'none' && this.#quote !== 'open' && this.#takes(chunk, start, at)) {
        at++;
        continue;
      }
      if (nextLf < at) nextLf = find(LF, at);
      if (nextCr < at) nextCr = find(CR, at);
      if (nextQuote < at) nextQuote = find(quote, at);
      const end = nextLf < nextCr ? nextLf : nextCr;
      if (nextEscape < at) nextEscape = find(escape, at);
      if (nextEscape < end && nextEscape < nextQuote && this.#quote === 'open') {
        this.#quote = 'escaped';
        at = nextEscape + 1;
        continue;
      }
      if (nextQuote < end) {
        this.#meetQuote(chunk, start, nextQuote);
        at = nextQuote + 1;
        continue;
      }
      if (end === length) break;
      at = end === nextCr && nextLf === end + 1 && nextLf < length ? end + 2 : end + 1;
      if (this.#quote !== 'open') {
        this.#give(chunk, start, end, onRecord);
        this.#recordLine = this.line + 1;
        start = at;
      }
      this.line++;
    }

    this.#lastByte = chunk[length - 1] ?? this.#lastByte;
    if (start === length) return;
    this.#pieces.push(Buffer.from(chunk.subarray(start)));
    this.#checkSize((this.#piecesLength += length - start));
  }

  /** Gives a last record that has no line end. */
  end(onRecord: OnRecord): void {
    if (this.#isInQuotes) throw this.#unclosed('the file ends before that is closed');
    if (this.#piecesLength > 0) this.#give(Buffer.alloc(0), 0, 0, onRecord);
  }

  get #isInQuotes(): boolean {
    return this.#quote === 'open' || this.#quote === 'escaped';
  }

  /** In this and the next methods, `start` is where the record's part of the chunk begins. */
  #meetQuote(chunk: Buffer, start: number, at: number): void {
    if (this.#quote === 'open') return void (this.#quote = 'closed');
    if (this.line <= this.rules.skipLines || !this.#startsField(chunk, start, at)) return;
    if (this.#comment && this.#isComment(chunk, start, at)) return;
    this.#quote = 'open';
    this.#quoteLine = this.line;
  }

  #startsField(chunk: Buffer, start: number, at: number): boolean {
    const before = at > 0 ? chunk[at - 1]! : this.#lastByte;
    if (before === this.#delimiter || before === LF || before === CR) return true;
    if (before !== MARK_END && !(this.rules.trim && this.#isSpace(before))) return false;

    // Only spaces that are trimmed may lie between the quote and a delimiter, or the marks that begin the record.
    let [piece, bytes, from, markBytes] = [this.#pieces.length, chunk, start, 0];
    for (;;) {
      while (at > from) {
        const byte = bytes[--at]!;
        if (markBytes === 0 && byte === this.#delimiter) return true;
        if (byte === MARK[2 - (markBytes % 3)]) markBytes++;
        else if (markBytes > 0 || !this.rules.trim || !this.#isSpace(byte)) return false;
      }
      if (piece === 0) return markBytes % 3 === 0;
      bytes = this.#pieces[--piece]!;
      [from, at] = [0, bytes.length];
    }
  }

  #isComment(chunk: Buffer, start: number, end: number): boolean {
    if (this.#piecesLength > 0) {
      chunk = this.#beginning(chunk.subarray(start, end), this.#comment!.length + 8 * MARK.length);
      [start, end] = [0, chunk.length];
    }
    while (startsWith(chunk, start, end, MARK)) start += MARK.length;
    return startsWith(chunk, start, end, this.#comment!);
  }

  /** Decides, by the byte after it, what a quote or an escape character in a quoted field meant. Gives whether that byte is used up. */
  #takes(chunk: Buffer, start: number, at: number): boolean {
    const [byte, state] = [chunk[at]!, this.#quote];
    if (state === 'escaped' || (state === 'closed' && byte === this.#quoteByte)) {
      this.#quote = 'open';
      return byte === this.#quoteByte || byte === this.#escapeByte;
    }
    this.#quote = 'none';
    if (byte === this.#delimiter || byte === LF || byte === CR || this.#quoteLine === this.line) return false;
    // The quote that seemed to close the field most likely opens one in a later record. The records in between would be lost.
    if (!this.#isSpace(byte))
      throw this.#unclosed(
        `the next quote, in line ${this.line}, does not end a field`,
        chunk.subarray(start),
      );
    this.#quote = 'spaced';
    return true;
  }

  #isSpace(byte: number): boolean {
    return (byte === SPACE || byte === TAB) && byte !== this.#delimiter;
  }

  /** The first bytes of the unfinished record, which goes on with `rest`. */
  #beginning(rest: Buffer, maxLength: number): Buffer {
    return Buffer.concat([...this.#pieces, rest], Math.min(maxLength, this.#piecesLength + rest.length));
  }

  #unclosed(sign: string, rest: Buffer = Buffer.alloc(0)): InputFault {
    const text = this.#beginning(rest, EXCERPT_BYTES).toString();
    const wholeLines = text.slice(0, Math.max(text.lastIndexOf('\n'), text.lastIndexOf('\r')) + 1);
    return unclosedQuote(this.#quoteLine, sign, wholeLines || text);
  }

  #give(chunk: Buffer, start: number, end: number, onRecord: OnRecord): void {
    this.#checkSize(this.#piecesLength + end - start);
    if (this.#piecesLength > 0) {
      const whole = Buffer.concat([...this.#pieces, chunk.subarray(start, end)]);
      this.#pieces = [];
      this.#piecesLength = 0;
      return this.#give(whole, 0, whole.length, onRecord);
    }
    // Files that were joined, as by `cat`, keep their byte-order marks.
    while (chunk[start] === 0xef && startsWith(chunk, start, end, MARK)) start += MARK.length;
    if (this.#comment && startsWith(chunk, start, end, this.#comment)) return;
    const { skipLines, skipsBlank } = this.rules;
    if (this.#recordLine > skipLines && !(skipsBlank && this.#isBlank(chunk, start, end)))
      onRecord(chunk, start, end, this.#recordLine);
  }

  #isBlank(bytes: Buffer, start: number, end: number): boolean {
    for (let at = start; at < end; at++)
      if (bytes[at] !== SPACE && bytes[at] !== TAB && bytes[at] !== this.#delimiter) return false;
    return true;
  }

  #checkSize(length: number): void {
    if (length <= this.#maxBytes) return;
    const limit = `"maxRecordMb" (${this.rules.maxRecordMb})`;
    if (this.#isInQuotes) throw this.#unclosed(`that is not closed within ${limit}`);
    const hint =
      this.#pieces[0]?.[0] === 0x5b
        ? ' If the file is one JSON array, put each item on a line of its own.'
        : '';
    throw new InputFault(
      `the record is larger than ${limit}. Raise that option if this is right.${hint}`,
      this.#recordLine,
    );
  }
}

function startsWith(bytes: Buffer, start: number, end: number, prefix: Buffer): boolean {
  if (end - start < prefix.length) return false;
  for (let i = 0; i < prefix.length; i++) if (bytes[start + i] !== prefix[i]) return false;
  return true;
}
