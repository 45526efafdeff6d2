import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { crc32, gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { PieceKind, tagOf } from '../../lib/formats/tagged-text.js';
import { PartitionKeys } from '../../lib/write/folder/keys.js';
import { Partitioner, WINDOW_BYTES } from '../../lib/write/folder/partitioner.js';
import { fewAtOnce } from '../../lib/write/targets/disk.js';
import { watchDisk } from '../support/disk.js';
import { range, rejection, tempFolder } from '../support/helpers.js';
import { deferred, isPending } from '../support/stepped-run.js';

const piece = (key, text, kind: string = PieceKind.Record) => tagOf(text.length, kind, key) + text;
const header = (text) => piece('', text, PieceKind.Header);
const textOf = ({ path }) => String(gunzipSync(readFileSync(path)));

/** Gives each text in a buffer that is written over afterwards. */
function* lent(texts) {
  for (const text of texts) {
    const chunk = Buffer.from(text);
    yield chunk;
    chunk.fill(0);
  }
}

describe('a partitioner', () => {
  let steps, folder;
  beforeEach(() => void ([steps, folder] = [watchDisk(), tempFolder()]));

  function split(texts, keys = new PartitionKeys()) {
    const naming = { name: 'part.gz', maxFileBytes: Infinity };
    const pathOf = (partition, number) => join(folder, `${partition.folder}-${number}`);
    return new Partitioner({ naming, keys, pathOf }).split(lent(texts));
  }

  it('gives a small compressed part one write and one sync, however many chunks it comes in', async () => {
    const parts = await split([header('h;') + piece('a', '1'), piece('b', '2'), piece('a', '3')]);
    expect(parts.map(textOf)).to.eql(['h;13', 'h;2']);
    for (const { path, length, crc } of parts) {
      expect([length, crc]).to.eql([readFileSync(path).length, crc32(readFileSync(path))]);
      expect(steps.filter(([, where]) => basename(where) === basename(path)).map(([step]) => step)).to.eql([
        'write',
        'sync',
      ]);
    }
  });

  it('compresses text that it could not hold, and moves only a large part aside for that', async () => {
    const [noise, filler] = [randomBytes(2 ** 20).toString('hex'), 'x'.repeat(WINDOW_BYTES - 2 ** 20)];
    const parts = await split([
      header('h;') + piece('small', '1') + piece('large', noise),
      piece('small', '2') + piece('large', filler),
    ]);
    expect([textOf(parts[0]), textOf(parts[1]) === `h;${noise}${filler}`]).to.eql(['h;12', true]);
    expect(parts[1].crc).to.equal(crc32(readFileSync(parts[1].path)));
    expect(steps.filter(([step]) => step === 'rename')).to.eql([['rename', parts[1].path]]);
    expect(readdirSync(folder)).to.eql(['large-0', 'small-0']);
  });

  it('gives each key its texts in order, whatever their lengths', async () => {
    const texts = range(600).map((length) => randomBytes(length).toString('base64').slice(0, length));
    const parts = await split([texts.map((text, place) => piece(`k${place % 3}`, text)).join('')]);
    expect(parts.map(textOf)).to.eql(
      range(3).map((key) => texts.filter((_, place) => place % 3 === key).join('')),
    );
  });

  it('shares its keys with others, and lists only its own parts', async () => {
    const keys = new PartitionKeys();
    await split([piece('k=a', '1') + piece('k=b', '2')], keys);
    const parts = await split([piece('k=A', '3') + piece('k=b', '4')], keys);
    expect(parts.map(({ partition, number }) => [partition.folder, number])).to.eql([
      ['k=%41', 0],
      ['k=b', 0],
    ]);
  });

  it('begins a file with a header that comes after its break', async () => {
    const parts = await split([piece('a', '', PieceKind.Break) + header('h;') + piece('a', '1')]);
    expect(parts.map(textOf)).to.eql(['h;1']);
  });

  it('refuses a chunk that ends within a piece', async () => {
    expect((await rejection(split([piece('a', '12').slice(0, -1)]))).message).to.include('within a piece');
  });
});

describe('work on a few files at once', () => {
  it('stops at the first error, and waits for what is under way', async () => {
    const [slow, started] = [deferred(), []];
    const done = fewAtOnce(range(100), (n) => (started.push(n), n === 0 ? Promise.reject('no') : slow));
    expect(await isPending(done)).to.equal(true);
    slow.resolve();
    expect(await rejection(done)).to.equal('no');
    expect(started.length).to.be.below(10);
  });
});
