import { createReadStream, readdirSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { expect } from 'chai';
import { InputError, Reactor, ReactorError } from 'fork-reactor';
import { csv, jsonLines, lines } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { echo } from '../fixtures/actions.js';
import { fileWith, streamOf, toJsonLines } from '../support/files.js';
import {
  collect,
  range,
  rejection,
  tempFile,
  tempFolder,
  valuesOf,
  watchWarnings,
} from '../support/helpers.js';

const CLEAN = 'id,name,note\n1,Zoë,"a, b"\n2,"5"" disk",€\n3,,"two\nlines"\n';
const RECORDS = [
  { id: '1', name: 'Zoë', note: 'a, b' },
  { id: '2', name: '5" disk', note: '€' },
  { id: '3', name: '', note: 'two\nlines' },
];
const withDelimiter = (sign) => CLEAN.replace(/,(?! )/g, sign);
const withLineEnds = (end) => CLEAN.replace(/(?<!two)\n/g, end);
const utf16 = (text) => Buffer.from(text, 'utf16le');
const read = (reader, content, options) => collect(reader(fileWith('orders.txt', content), options));
const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });

describe('reading a file as people save it', () => {
  for (const [name, content, options] of [
    ['clean', CLEAN],
    ['with CRLF', withLineEnds('\r\n')],
    ['with CR', withLineEnds('\r')],
    ['without a last line end', CLEAN.trimEnd()],
    ['with a UTF-8 byte-order mark', `\ufeff${CLEAN}`],
    ['in UTF-16', utf16(`\ufeff${CLEAN}`)],
    ['in big-endian UTF-16', utf16(`\ufeff${CLEAN}`).swap16()],
    ['with a mark that overrules "encoding"', `\ufeff${CLEAN}`, { encoding: 'latin1' }],
    ['in Windows-1252', Buffer.from(CLEAN.replace('€', '\x80'), 'latin1'), { encoding: 'windows-1252' }],
    ['with semicolons', withDelimiter(';')],
    ['with tabs', withDelimiter('\t')],
    ['with bars', withDelimiter('|')],
    ['with a delimiter of its own', withDelimiter('^'), { delimiter: '^' }],
    ['with a sep= line', `sep=:\r\n${withDelimiter(':')}`],
    ['with blank rows', `\n,,\n${withLineEnds('\n \n,,\n')}`],
    ['with blank columns on the right', withLineEnds(',,\n')],
    ['with a quote inside an unquoted field', CLEAN.replace('"5"" disk"', '5" disk')],
    ['below a title', `"Orders\nof May\n\n${CLEAN}`, { skipLines: 2 }],
    ['without a header', CLEAN.replace(/.*\n/, ''), { header: false, columns: ['id', 'name', 'note'] }],
    ['compressed, and padded with zeros', Buffer.concat([gzipSync(CLEAN), Buffer.alloc(9)])],
    ['compressed, whatever its name', gzipSync(utf16(`\ufeff${CLEAN}`))],
    ['compressed in two members', Buffer.concat([gzipSync(CLEAN.slice(0, 20)), gzipSync(CLEAN.slice(20))])],
  ]) {
    it(`gives the same CSV records ${name}, whole or byte by byte`, async () => {
      expect(await read(csv, content, options)).to.eql(RECORDS);
      const bytes = [...Buffer.from(content)].map((byte) => [byte]);
      expect(await collect(csv(streamOf(...bytes), options))).to.eql(RECORDS);
    });
  }

  it('keeps empty lines as lines, and skips them in JSON Lines', async () => {
    expect(await read(lines, 'a\r\n\r\n b\n\n')).to.eql(['a', '', ' b', '']);
    expect(await read(jsonLines, '\ufeff{"a":1}\r\n \r\n[2]\nnull\n\n"x"')).to.eql([
      { a: 1 },
      [2],
      null,
      'x',
    ]);
    for (const reader of [lines, jsonLines, csv]) expect(await read(reader, '')).to.eql([]);
    expect(await read(csv, 'a,b\n')).to.eql([]);
  });

  it('gives arrays without a header, picks columns by name, and takes any name as an ordinary field', async () => {
    expect(await read(csv, '1;2\n3;4\n', { header: false })).to.eql([
      ['1', '2'],
      ['3', '4'],
    ]);
    expect(await read(csv, 'a,b,b,c\n1,2,3,4\n', { columns: ['c', 'a'] })).to.eql([{ c: '4', a: '1' }]);
    const [record] = await read(csv, ',__proto__,constructor\n0,x,y\n');
    expect(Object.entries(record)).to.eql([
      ['', '0'],
      ['__proto__', 'x'],
      ['constructor', 'y'],
    ]);
  });

  it('takes a first record whose last cell is empty for no title', async () => {
    expect(await read(csv, '1,\n2,x\n3,y\n', { header: false })).to.eql([
      ['1', ''],
      ['2', 'x'],
      ['3', 'y'],
    ]);
  });

  it('tells the delimiter by the rows where the header has two', async () => {
    expect(await read(csv, 'name;price, net\na;1\nb;2,5\nc;3\n')).to.have.nested.property(
      '1.price, net',
      '2,5',
    );
    expect(await read(csv, 'id,tags\n1,a|b\n2,c|d\n3,e|f\n')).to.have.nested.property('2.tags', 'e|f');
    expect(await read(csv, 'agent\na; b\nc\n')).to.eql([{ agent: 'a; b' }, { agent: 'c' }]);
  });

  it("keeps spaces around a column's name, and warns of them unless the delimiter is stated", async () => {
    const warnings = watchWarnings();
    expect(await read(csv, 'a, b\n1, 2\n', { delimiter: ',' })).to.eql([{ a: '1', ' b': ' 2' }]);
    expect(await warnings()).to.eql([]);
    await read(csv, 'a, b\n1, 2\n');
    expect((await warnings()).map(({ message }) => message)).to.match(/orders.txt:1 has the column " b"/);
  });

  it('reads a URL, Node and web streams, and a list of files with skipLines for each', async () => {
    const path = fileWith('a.txt', 'title\none\n');
    for (const where of [
      pathToFileURL(path),
      createReadStream(path),
      createReadStream(path, 'utf8'),
      new Response('title\none').body,
    ])
      expect(await collect(lines(where, { skipLines: 1 }))).to.eql(['one']);
    expect(await collect(lines([path, pathToFileURL(path)], { skipLines: 1 }))).to.eql(['one', 'one']);
  });

  it('touches nothing before it is used, can be used twice, and closes the file when a loop is left', async () => {
    const missing = lines(tempFile());
    const file = lines(fileWith('many.txt', 'line\n'.repeat(500_000)));
    const before = readdirSync('/proc/self/fd').length;
    for (const round of [1, 2])
      for await (const line of file) if (expect(line, `round ${round}`).to.equal('line')) break;
    expect(readdirSync('/proc/self/fd')).to.have.length(before);
    expect(await rejection(collect(missing))).to.be.instanceOf(InputError);
  });
});

describe('a file that cannot be read as a whole', () => {
  const long = range(20_000)
    .map((n) => `${n},${Math.sin(n)}\n`)
    .join('');
  for (const [name, reader, content, message, options] of [
    ['a title', csv, `Orders of May\n\n${CLEAN}`, /:1: .*title.*"skipLines" to 2/],
    ['a title and a footer', csv, `Orders\n${CLEAN}End of report\n`, /:1: .*"skipLines" to 1/],
    ['a long preamble', csv, `${'A note\n'.repeat(100)}${withDelimiter('\t')}`, /:1: .*"skipLines" to 100/],
    ['many comments', csv, `${'# note\n'.repeat(100)}${withDelimiter('\t')}`, /:1: .*"comment" to "#"/],
    [
      'a title above rows that end in an empty cell',
      csv,
      'Orders\nid,note\n1,\n2,\n3,\n',
      /"skipLines" to 1/,
    ],
    [
      'a delimiter that only a malformed row speaks against',
      csv,
      'id;size (w,h)\n1;3,4\n2;5,6\n3;7,8;oops\n',
      /unclear/,
    ],
    ['a JSON object around an array', jsonLines, '{"items":[\n{"a":1},\n{"a":2}\n]}', /:1: .*several lines/],
    [
      'gzip members with zeros between them',
      lines,
      Buffer.concat([gzipSync('a\n'), Buffer.alloc(300_000), gzipSync('b\n')]),
      /:2: .*damaged/,
    ],
    ['a title with a comma', csv, `Orders, May\n${withDelimiter(';')}`, /:1: .*"skipLines" to 1/],
    ['a title that a spreadsheet has padded', csv, `Orders,,\n,,\n${CLEAN}`, /:1: .*"skipLines" to 2/],
    ['bytes that are not UTF-8', csv, Buffer.from(CLEAN, 'latin1'), /:2: .*not UTF-8.*"encoding"/],
    ['such bytes far down', lines, Buffer.from(`${long}é\n`, 'latin1'), /:20001: .*not UTF-8/],
    ['UTF-16 without a mark', lines, utf16(CLEAN), /"encoding" to 'utf-16le'/],
    ['UTF-16 that is cut off', lines, utf16('\ufeffa\nb').subarray(0, -1), /:2: .*not utf-16le/],
    ['an unclear delimiter', csv, 'a;b,c\n1;2,5\n', /:1: .*unclear.*"," or ";".*"delimiter"/],
    ['two columns of one name', csv, '\na,b,a\n1,2,3\n', /:2: .*two columns named "a".*"columns"/],
    [
      'a column that is not there',
      csv,
      CLEAN,
      /:1: .*no column "total".*"header: false"/,
      { columns: ['total'] },
    ],
    ['a JSON array on one line', jsonLines, JSON.stringify(RECORDS), /:1: .*one JSON array/],
    ['an indented JSON array', jsonLines, JSON.stringify(RECORDS, null, 2), /:1: .*one JSON array/],
    ['an indented JSON object', jsonLines, JSON.stringify({ RECORDS }, null, 2), /:1: .*several lines/],
    ['JSON Lines in the place of CSV', csv, toJsonLines(RECORDS), /:1: .*jsonLines\(\)/],
    ['a spreadsheet', csv, 'PK\x03\x04\x14\x00\x06\x00\x08\x00', /spreadsheet.*Save its sheet as CSV/],
    ['a truncated gzip', lines, gzipSync(long).subarray(0, -5000), /:\d+: .*cut off/],
    ['a quote that the file never closes', csv, `a,b\n1,2\n3,"x\n${long}`, /:3: .*quote.*file ends/],
    ['an unclosed quote in the header', csv, `a;"b\n${long}`, /:1: .*quote/],
    ['a quote that a later field closes', csv, `a,b\n1,"x\n${long}5,"y"\n`, /:2: .*quote.*line 20003/],
    [
      'a quote that is open past the limit',
      csv,
      `a,b\n1,"x\n${long}`,
      /:2: .*quote.*"maxRecordMb"/,
      { maxRecordMb: 0.1 },
    ],
    [
      'a record past the limit',
      lines,
      `a\n${'x'.repeat(2000)}\n`,
      /:2: .*"maxRecordMb" \(0.001\)/,
      { maxRecordMb: 0.001 },
    ],
    ['a malformed record, in a plain loop', jsonLines, '1\n\n{\n', /:3, which is a malformed record/],
  ]) {
    it(`gets an InputError with its name and the cause for ${name}`, async () => {
      const error = await rejection(read(reader, content, options));
      expect(error)
        .to.be.instanceOf(InputError)
        .and.instanceOf(ReactorError)
        .and.include({ code: 'ERR_INPUT' });
      expect(error.message).to.include('orders.txt').and.match(message);
    });
  }

  it('refuses an endless record once it has passed the limit', async () => {
    let given = 0;
    const endless = new Readable({
      read: () => endless.push(Buffer.alloc(65_536, given++ ? 'x\n' : 'a\n"')),
    });
    expect((await rejection(collect(csv(endless, { maxRecordMb: 1, delimiter: ',' })))).message).to.include(
      'quote',
    );
    expect(given).to.be.below(24);
    expect(endless.destroyed).to.equal(true);
  });

  it('starts no task if any of its files is missing or is an empty folder', async () => {
    for (const [path, reason] of [
      [tempFile('gone.txt'), 'no such file'],
      [tempFolder(), 'a folder'],
    ]) {
      const seen = [];
      const error = await rejection(
        inProcess().run({ action: (line) => seen.push(line), tasks: lines([fileWith('a', 'x'), path]) }),
      );
      expect(error.message).to.include(path).and.include(reason);
      expect(seen).to.eql([]);
    }
  });

  it('refuses a stream that has been read, and passes on the failure of one', async () => {
    const file = lines(streamOf('a\n'));
    await collect(file);
    expect((await rejection(collect(file))).message).to.include('read already');
    const broken = new PassThrough();
    const running = inProcess().run({ action: echo, tasks: lines(broken) });
    broken.destroy(new Error('the network is down'));
    expect(await rejection(running))
      .to.be.instanceOf(InputError)
      .and.nested.include({ 'cause.message': 'the network is down' });
  });

  it('refuses a stream that has decoded its bytes wrongly already', async () => {
    const path = fileWith('a.txt', Buffer.from('café\n', 'latin1'));
    for (const options of [{}, { encoding: 'latin1' }])
      expect((await rejection(collect(lines(createReadStream(path, 'utf8'), options)))).message).to.include(
        'without an encoding',
      );
  });

  it('refuses bad options by name', () => {
    expect(() => csv('a', { delimiter: '::' })).to.throw(TypeError, '"delimiter"');
    expect(() => csv('a', { separator: ';' })).to.throw(TypeError, 'Did you mean "delimiter"');
    expect(() => lines('a', { header: false })).to.throw(TypeError, 'csv(');
    expect(() => lines('a', { encoding: 'ansi' })).to.throw(TypeError, '"encoding"');
    expect(() => lines('https://example.com/a')).to.throw(TypeError, 'fetch');
  });
});

describe('records as tasks', () => {
  it('fails only the task of a malformed record, once, and says where it is', async () => {
    const path = fileWith('orders.csv', 'a,b\n1,"x\ny"\n1,2,3\n\n4\n"5"x,6\n7,8\n');
    const outcomes = await new Reactor({ retries: 2 }).runSettled({ action: echo, tasks: csv(path) });
    expect(outcomes.map(({ status }) => status)).to.eql([
      'fulfilled',
      ...Array(3).fill('rejected'),
      'fulfilled',
    ]);
    const errors = outcomes.slice(1, 4).map(({ reason }) => reason);
    expect(errors.map(({ location, attempts }) => [location.line, attempts])).to.eql([
      [4, 1],
      [6, 1],
      [7, 1],
    ]);
    expect(errors[0].message).to.include('orders.csv:4').and.include('3 fields, not 2');
  });

  it('times out one record, and says where that is', async () => {
    const action = (n) => {
      if (n === 2) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
      return n;
    };
    const outcomes = await new Reactor({ resultTimeoutMs: 300 }).runSettled({
      action,
      tasks: jsonLines(fileWith('n.jsonl', '1\n\n2\n3\n')),
    });
    expect(valuesOf(outcomes)).to.eql([1, 'TaskTimeoutError', 3]);
    expect(outcomes[1].reason.message).to.include('n.jsonl:3');
  });

  it('warns once of an integer that loses digits, and of no other number', async () => {
    const warnings = watchWarnings();
    const run = (text) => inProcess().run({ action: () => 0, tasks: jsonLines(fileWith('ids.jsonl', text)) });
    await run(
      '{"a":"12345678901234567891","b":0.30000000000000004,"c":9007199254740991,"d":"\\": 99999999999999999"}\n1000000000000000000000000',
    );
    expect(await warnings()).to.eql([]);
    await run('1\n{"a":"\\\\","id":-9007199254740993}\n12345678901234567891\n');
    expect((await warnings()).map(({ message }) => message))
      .to.have.length(1)
      .and.match(/ids.jsonl:2 has the integer -9007199254740993,/);
  });

  it('runs only some records under their own indexes, and reads no further than the last', async () => {
    const tasks = jsonLines(fileWith('n.jsonl', Buffer.from(`${toJsonLines(range(10))}é`, 'latin1')));
    const outcomes = await inProcess().runSettled({ action: echo, tasks, only: '2,7:8' });
    expect(outcomes.map(({ index, value }) => [index, value])).to.eql([
      [2, 2],
      [7, 7],
      [8, 8],
    ]);
  });

  it('resumes a run from a checkpoint, by index or by key', async () => {
    for (const key of [undefined, ({ id }) => id]) {
      const job = { action: echo, checkpoint: tempFile(), key };
      await inProcess().runSettled({ ...job, tasks: csv(fileWith('a.csv', 'id,n\na,1\nb\n')) });
      const outcomes = await inProcess().runSettled({
        ...job,
        tasks: csv(fileWith('a.csv', 'id;n\na;1\nb;2\n')),
      });
      expect(outcomes.map(({ value, restored }) => [value.n, restored])).to.eql([
        ['1', true],
        ['2', undefined],
      ]);
    }
  });

  it('gives a stream the records before a fault, and lets it stop while its input is silent', async () => {
    const seen = [];
    const tasks = lines(fileWith('a.txt', Buffer.from('a\nb\né\n', 'latin1')));
    expect(await rejection(collect(inProcess().results({ action: echo, tasks }), seen))).to.be.instanceOf(
      InputError,
    );
    expect(seen).to.eql(['a', 'b']);

    const input = new PassThrough();
    input.write('a\n');
    for await (const line of inProcess().results({ action: echo, tasks: lines(input) }))
      if (line === 'a') break;
    expect(input.destroyed).to.equal(true);
  });

  it('knows the time that is left from the bytes, before it knows the total', async () => {
    const controller = new AbortController();
    const tasks = lines(fileWith('many.gz', gzipSync(range(400_000).join('\n'), { level: 1 })));
    const onProgress = (progress) => progress.succeeded > 0 && controller.abort(progress);
    const progress = await rejection(
      inProcess().run({ action: echo, tasks, onProgress, signal: controller.signal }),
    );
    expect(progress.total).to.equal(undefined);
    expect((progress.etaMs * progress.tasksPerSecond) / 1000).to.be.within(200_000, 800_000);
  });
});
