import { expect } from 'chai';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { csv, lines } from 'fork-reactor/files';
import { RecordScanner } from '../../lib/formats/record-scanner.js';
import { collect, range, watchWarnings } from '../support/helpers.js';

const settings = { seed: Number(process.env.SEED ?? 20261224), numRuns: Number(process.env.RUNS ?? 120) };
const lineEnd = fc.constantFrom('\n', '\r\n', '\r');
const text = fc.string({ unit: fc.constantFrom(...'ab"" ,;\t|\n\ré😀', '\r\n'), maxLength: 5 });

/** Quoted where it has to be, and sometimes where it need not. A quote inside an unquoted field stays as it is. */
const field = (delimiter) =>
  fc.tuple(text, fc.boolean()).map(([value, isQuoted]) => {
    const mustBeQuoted = /^"|[\r\n]/.test(value) || value.includes(delimiter) || value.trim() === '';
    return isQuoted || mustBeQuoted ? `"${value.replaceAll('"', '""')}"` : value;
  });

const table = fc
  .tuple(fc.constantFrom(',', ';', '\t', '|'), fc.integer({ min: 1, max: 4 }))
  .chain(([delimiter, width]) => {
    const row = fc
      .array(field(delimiter), { minLength: width, maxLength: width })
      .map((fields) => fields.join(delimiter));
    const header = range(width)
      .map((place) => `c${place}`)
      .join(delimiter);
    return fc
      .tuple(
        fc.array(fc.tuple(lineEnd, fc.oneof({ arbitrary: row, weight: 6 }, fc.constant(''))), {
          maxLength: 6,
        }),
        fc.option(lineEnd),
      )
      .map(([rows, last]) => ({
        delimiter,
        bytes: Buffer.from(header + rows.flat().join('') + (last ?? '')),
      }));
  });

/** The least that a reader takes for a stream. A real one for each of thousands of cuts would cost more than the reading. */
const streamOf = (...pieces) => ({
  pipe() {},
  on() {},
  destroy() {},
  async *[Symbol.asyncIterator]() {
    yield* pieces;
  },
});

const cutsOf = (bytes) => [
  ...range(bytes.length + 1).map((at) => [bytes.subarray(0, at), bytes.subarray(at)]),
  [...bytes].map((byte) => Buffer.of(byte)),
];

describe('cutting a file into records', () => {
  it("gives csv-parse's records for any table, wherever its bytes are cut", async () => {
    watchWarnings();
    const holds = async ({ delimiter, bytes }) => {
      const expected = parse(bytes, {
        delimiter,
        columns: true,
        relax_quotes: true,
        record_delimiter: ['\r\n', '\n', '\r'],
        skip_empty_lines: true,
      });
      for (const pieces of cutsOf(bytes))
        expect(await collect(csv(streamOf(...pieces), { delimiter }))).to.eql(expected);
    };
    await fc.assert(fc.asyncProperty(table, holds), settings);
  });

  it("gives csv-parse's records in every dialect, wherever the bytes are cut", async () => {
    watchWarnings();
    const cell = fc.string({ unit: fc.constantFrom(...`a"'\\# ,\n\ré`), maxLength: 4 });
    const cases = fc.record({
      quote: fc.constantFrom('"', "'", false),
      escapes: fc.boolean(),
      comment: fc.constantFrom(undefined, '#', '##'),
      trim: fc.boolean(),
      unevenRows: fc.boolean(),
      rows: fc.array(fc.tuple(fc.array(cell, { minLength: 2, maxLength: 3 }), lineEnd, fc.boolean()), {
        maxLength: 3,
      }),
    });
    const holds = async ({ escapes, rows, ...options }) => {
      const { quote, comment, trim, unevenRows } = options;
      const escape = quote && escapes ? '\\' : undefined;
      const inside = (value) =>
        [...value]
          .map((sign) => (sign === quote || sign === escape ? (escape ?? quote) + sign : sign))
          .join('');
      const toField = (value) =>
        quote ? quote + inside(value) + quote : `x${value.replace(/[,\r\n]/g, '')}`;
      const toRow = ([cells, end, isNoted]) =>
        (isNoted && comment ? `${comment},"'${end}` : '') +
        cells
          .slice(0, unevenRows ? 3 : 2)
          .map((value) => (trim ? ` ${toField(value)}  ` : toField(value)))
          .join(',') +
        end;
      const bytes = Buffer.from(rows.map(toRow).join(''));
      const expected = parse(bytes, {
        ...{ quote, escape: escape ?? (quote || null), comment, trim },
        comment_no_infix: true,
        relax_column_count: unevenRows,
        record_delimiter: ['\r\n', '\n', '\r'],
      });
      for (const pieces of cutsOf(bytes))
        expect(
          await collect(csv(streamOf(...pieces), { ...options, escape, delimiter: ',', header: false })),
        ).to.eql(expected);
    };
    await fc.assert(fc.asyncProperty(cases, holds), settings);
  });

  it('allows spaces after a closing quote, and a byte-order mark before an opening one', async () => {
    for (const pieces of cutsOf(Buffer.from('a,b\n"x\ny" ,"z" \n\ufeff"p\nq",r\n')))
      expect(await collect(csv(streamOf(...pieces)))).to.eql([
        { a: 'x\ny', b: 'z' },
        { a: 'p\nq', b: 'r' },
      ]);
  });

  it('gives each record the physical line on which it starts, wherever the bytes are cut', () => {
    const holds = ({ delimiter, bytes }) => {
      for (const pieces of cutsOf(bytes)) {
        const scanner = new RecordScanner({ delimiter, skipsBlank: true, skipLines: 0, maxRecordMb: 1 });
        let from = 0;
        const check = (source, start, end, line) => {
          const at = bytes.indexOf(source.subarray(start, end), from);
          expect(line).to.equal(bytes.toString('latin1', 0, at).split(/\r\n|\r|\n/).length);
          from = at + end - start;
        };
        for (const piece of pieces) scanner.push(piece, check);
        scanner.end(check);
        expect(bytes.toString('latin1', from)).to.match(/^[\r\n]*$/);
      }
    };
    fc.assert(fc.property(table, holds), settings);
  });

  it('gives the lines of any text, empty ones too, wherever its bytes are cut', async () => {
    const holds = async (parts) => {
      const whole = parts.join('');
      const expected = whole.split(/\r\n|\r|\n/);
      if (expected.at(-1) === '') expected.pop();
      for (const pieces of cutsOf(Buffer.from(whole)))
        expect(await collect(lines(streamOf(...pieces)))).to.eql(expected);
    };
    await fc.assert(fc.asyncProperty(fc.array(text, { maxLength: 5 }), holds), settings);
  });
});
