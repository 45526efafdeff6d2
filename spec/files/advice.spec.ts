import { expect } from 'chai';
import fc from 'fast-check';
import { Reactor } from 'fork-reactor';
import { csv, lines } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { echo } from '../fixtures/actions.js';
import { fileWith, folderWith, textOf } from '../support/files.js';
import { collect, rejection, tempFile, valuesOf, watchWarnings } from '../support/helpers.js';

const read = (text, options) => collect(csv(fileWith('a.csv', text), options));
const inProcess = () => new Reactor({ pool: new InProcessPool() });
const HEROES = 'id\tt\n1\t"Heroes\n2\tPlain\n3\tMix 12"\n';
const BLUE = `id\tt\n1\t"Blue" skies\n2\t'Heroes'\n`;
const COMMENTED = '# by hand\n# 2020\nid,n,note\n1,2\n# later\n3,4,x\n5,6\n# then, again\n7,8\n';

describe('advice on how to read a file', () => {
  for (const [name, text, suggestion, count] of [
    ['no header', '7,0,0\n8,1,2\n9,3,3', { header: false }, 3],
    [
      'a column that is named by nothing',
      'a,b,\n1,2,3\n4,5,6',
      { header: false, skipLines: 1, columns: ['a', 'b', 'column_3'] },
      2,
    ],
    ['comments and short rows', COMMENTED, { comment: '#', unevenRows: true }, 4],
    ['comments that may go on', '# by hand\n# 2020\na,b\n1,2\n3,4', { comment: '#' }, 2],
    ['a title in quotes', BLUE, { quote: false }, 2],
    ['a wide title', 'Run 4,May,lab\nx,y\n1,2\n3,4\n5,6', { skipLines: 1 }, 3],
    ['quotes as text', `${HEROES}4\t"Al" Smith`, { quote: false }, 4],
    ['backslashes', 'id,note\n1,"pipe 5\\""\n2,plain', { escape: '\\' }, 2],
    ['a backslash far down', `id,note\n${'1,"a, b"\n'.repeat(50)}1,"5\\""\n2,x\n`, { escape: '\\' }, 52],
    ['spaces', 'id, city\n1, "Leeds, UK"\n2, "York, UK"\n3, "Bath, UK"', { trim: true }, 3],
    ['a short row', 'a,b,c\n1,2,3\n4,5', { unevenRows: true }, 2],
    ['one name twice', 'a,b,a\n1,2,3', { header: false, skipLines: 1, columns: ['a', 'b', 'a_3'] }, 1],
    [
      'Windows-1252 and a title',
      Buffer.from('Café\nid,n\n1,2\n3,4\n', 'latin1'),
      { encoding: 'windows-1252', skipLines: 1 },
      2,
    ],
  ]) {
    it(`suggests options that work for ${name}`, async () => {
      const error = await rejection(read(text));
      expect(error.suggestion, error.message).to.eql(suggestion);
      expect(error.message).to.include(`"${Object.keys(suggestion)[0]}"`);
      expect(await read(text, suggestion)).to.have.length(count);
    });
  }

  for (const [name, text, ...ways] of [
    [
      'a last name too few',
      'date,avg\n2020-01,315.7,0.2\n2020-02,316.1,0.3',
      '["date","avg","column_3"]',
      '["column_1","date","avg"]',
    ],
    [
      "R's row labels",
      '"ctl"\t"trt"\n"g1"\t5\t7\n"g2"\t1\t0',
      '["column_1","ctl","trt"]',
      '["ctl","trt","column_3"]',
    ],
    ['two delimiters', 'a;b,c\n1;2,5\n', '"delimiter" to ","', '"delimiter" to ";"'],
    ['a title or a list', 'tags\nred;big\nold;wet\nnew;dry', '"skipLines" to 1', '"delimiter" to ","'],
    [
      'comments or colours',
      '# all\ncode,name\n#fff,white\nred,red\ntan,tan',
      '"comment" to "#"',
      '"skipLines" to 1',
    ],
    ['apostrophes or quotes', "Songs\nid,t\n1,'Heroes'\n2,Low", `"quote" to "'"`, '"skipLines" to 1.'],
    ['one bad quote among good ones', 'id,t\n1,"a"\n2,"b\n3,c\n4,d\n5,"e"', 'cells keep the quotes'],
    [
      'a header of two rows',
      'Who,,,What,\nid,a,b,n,day\n1,x,y,5,mo\n2,x,y,6,tu',
      '"header" to false',
      '"skipLines" to 1',
    ],
    ['a bad quote at the top', '"a"b,c,d\nx,y\n1,2\n3,4', 'is passed over'],
    [
      'a last column that no row has',
      'name,city,note\nAnn,Oslo\nBob,Rome\nCy,Bern',
      '"unevenRows"',
      'may become the header',
    ],
    ['letters from DOS', Buffer.from('n,c\nM\x84dchen,K\x94ln\n', 'latin1'), 'what the file was saved in'],
    ['Baltic letters', Buffer.from('n,c\nR\xeega,x\nJ\xe2nis,y\n', 'latin1'), 'windows-1257'],
    ['a footer', 'a,b,c\n1,2,3\n4,5,6\n2 rows selected', 'If rows may have'],
    ['a row that is broken in two', 'id,t,n\n1,a,2\n2,b\nc,3\n3,d\ne,4', 'broken rows become records'],
  ]) {
    it(`suggests nothing for ${name}, and says what there is to choose`, async () => {
      const error = await rejection(read(text));
      expect(error.suggestion, error.message).to.equal(undefined);
      for (const way of ways) expect(error.message).to.include(way);
    });
  }

  it('suggests that a file has no header only if its first row looks like a record', async () => {
    const suggestionFor = async (text) =>
      (await rejection(read(text, { columns: ['city', 'n'] }))).suggestion;
    expect(await suggestionFor('N,City\nAnn,Oslo\nBob,Rome')).to.equal(undefined);
    expect(await suggestionFor('n,town\n1,Oslo\n2,Rome')).to.equal(undefined);
    expect(await suggestionFor('Bern,3\nOslo,1\nRome,2')).to.eql({ header: false });
  });

  const latin = Buffer.from('n,c\nMüller,Köln\n', 'latin1');
  const [plain, titled] = ['id,n\n1,x\n2,y\n', 'Report\nid,n\n3,x\n4,y\n'];
  const farDown = `id,note\n${'1,"a, b"\n'.repeat(50)}1,"5\\" x"\n`;
  for (const [name, a, b, suggestion] of [
    ['the same title', titled, titled, { skipLines: 1 }],
    ['no title', titled, plain],
    ['only ASCII', latin, plain, { encoding: 'windows-1252' }],
    ['UTF-8', 'n,c\nJürgen,Köln\n', latin],
    ['another order of columns', 'id,x,x\n1,2,3\n', 'x,y,id\n7,8,9\n'],
    ['no backslash', farDown, plain, { escape: '\\' }],
    ['backslashes as text', farDown, 'id,note\n1,"C:\\\\a"\n'],
  ]) {
    it(`suggests ${suggestion ? 'options' : 'nothing'} for a folder whose other file has ${name}`, async () => {
      const error = await rejection(collect(csv(folderWith({ 'a.csv': a, 'b.csv': b }))));
      expect([error.name, error.suggestion], error.message).to.eql(['InputError', suggestion]);
    });
  }

  it('takes no apostrophe for a quote because of a double one, wherever the row is', async () => {
    for (const count of [0, 50]) {
      const text = BLUE.replace('\n', `\n${'0\tx\n'.repeat(count)}`);
      const { message, suggestion } = await rejection(read(text));
      expect(message).to.include('"quote" to false').and.not.include(`"'"`);
      expect((await read(text, suggestion)).slice(-2).map(({ t }) => t)).to.eql(['"Blue" skies', "'Heroes'"]);
    }
  });

  for (const [text, sign, options, count] of [
    ['399.2,74.4\n400.1,75.9\n401.7,73.2', '"header" to false', { header: false }, 3],
    [HEROES, 'quote: false', { quote: false }, 3],
    ['#Id\tAge\n#STRING\tNUMBER\nID\tAGE\np1\t40', '"comment" to "#"', { comment: '#' }, 1],
  ]) {
    it(`warns with ${sign}, and no more once that is set`, async () => {
      const warnings = watchWarnings();
      expect(await read(text, options)).to.have.length(count);
      expect(await warnings()).to.eql([]);
      await read(text);
      expect((await warnings()).map(({ message }) => message).join()).to.include(sign);
    });
  }

  it('reads years as names, rows with a last delimiter and one column of text without a word', async () => {
    const warnings = watchWarnings();
    for (const text of [
      '2019,2020\n1.5,2\n3,4',
      'a,b\n1,2,\n4,5,',
      '"x",\n"y",\n"z",',
      `agent\n${'Mozilla/5.0 (X11; Linux)\n'.repeat(2)}`,
    ])
      expect(await read(text)).to.have.length(2);
    expect(await warnings()).to.eql([]);
  });

  it('suggests UTF-8 for a damaged log, with which a bad record fails alone', async () => {
    const path = fileWith(
      'a.log',
      Buffer.concat([Buffer.from('é\n'), Buffer.of(0xff, 10), Buffer.from('ü\n')]),
    );
    const { suggestion } = await rejection(collect(lines(path)));
    const outcomes = await new Reactor().runSettled({ action: echo, tasks: lines(path, suggestion) });
    expect(valuesOf(outcomes)).to.eql(['é', 'SerializationError', 'ü']);
    expect(outcomes[1].reason.message).to.match(/a.log:2.*malformed record.*not UTF-8/);
  });

  it('refuses a tar archive, and letters that Node would decode wrongly', async () => {
    expect((await rejection(read(`${'a.csv'.padEnd(257, '\0')}ustar\0`))).message).to.include('tar archive');
    for (const [hex, encoding] of [
      ['8c63', 'euc-kr'],
      ['8862', 'big5'],
    ])
      expect((await rejection(read(Buffer.from(hex, 'hex'), { encoding }))).message).to.include('iconv');
  });
});

describe('a CSV that was written here', () => {
  it('begins with a byte-order mark on request', async () => {
    const path = tempFile('out.csv');
    await inProcess().write({ action: echo, tasks: [['é']], to: csv(path, { bom: true, header: false }) });
    expect(textOf(path)).to.equal('\ufeffé\n');
  });

  it('is read back the same by default', async () => {
    watchWarnings();
    const text = fc.string({ unit: fc.constantFrom(...'a1"\',;\t| \n\r#[{\\\ufeff', 'sep='), maxLength: 4 });
    // A header's own line ends are read as LF, and its blank lines as empty ones.
    const name = text.filter((each) => each !== '' && !/\r|\n[ \t\ufeff]/.test(each));
    const names = fc.uniqueArray(name, { minLength: 1, maxLength: 3 });
    const rows = fc.array(fc.tuple(text, text, text), { minLength: 1, maxLength: 4 });
    const holds = async (columns, cells, delimiter, header) => {
      // Without a header, nothing tells such a first record from the line that names a delimiter.
      fc.pre(header || !cells[0][0].startsWith('sep='));
      const path = tempFile('out.csv');
      const tasks = cells.map((row) => row.slice(0, columns.length));
      await inProcess().write({
        action: echo,
        tasks,
        to: csv(path, { columns, delimiter, header, escapeFormulas: false }),
      });
      const named = tasks.map((row) => Object.fromEntries(row.map((cell, place) => [columns[place], cell])));
      expect(await collect(csv(path, header ? {} : { header }))).to.eql(header ? named : tasks);
    };
    const settings = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 200) };
    await fc.assert(
      fc.asyncProperty(names, rows, fc.constantFrom(...',;\t|'), fc.boolean(), holds),
      settings,
    );
  });
});
