import fs, { appendFileSync, cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { jsonLines, lines, partitioned } from '../../lib/files/index.js';
import { TagReader, tagOf } from '../../lib/formats/tagged-text.js';
import { intercept, watchDisk } from '../support/disk.js';
import { fileWith, textOf, toJsonLines } from '../support/files.js';
import { linesOf, range, tempFile, tempFolder, watchWarnings } from '../support/helpers.js';
import { stepReduce, stepWrite, turnUntil } from '../support/stepped-run.js';

const sum = (a, b) => a + b;
const texts = { action: (line) => `${line};`, initial: '', add: sum, merge: sum };
const restoredBy = ({ run }) => run.counter.progress().restored;

describe('what one record shares with others', () => {
  beforeEach(() => void watchDisk());

  for (const [name, fileCount] of Object.entries({ 'one large file': 1, 'a folder of small files': 100 }))
    it(`keeps the bytes of a record that waits while the rest of ${name} is read and done`, async () => {
      const [folder, to, rejects] = [tempFolder(), tempFile(), tempFile()];
      const records = range(600).map((n) => `${n} `.padEnd(9999, 'abcdefg'[n % 7]));
      const share = records.length / fileCount;
      for (const file of range(fileCount))
        writeFileSync(
          join(folder, `${100 + file}`),
          `${records.slice(share * file, share * (file + 1)).join('\n')}\n`,
        );
      const stepped = stepWrite({ tasks: lines(folder), to: lines(to), rejects }, { stopOnError: false });
      await turnUntil(() => {
        const { session } = stepped;
        for (const index of [...session.waiting.keys()]) if (index % 25 !== 3) session.finish(index);
        return session.submitted.length === records.length || stepped.isSettled;
      });
      stepped.session.fail(3);
      await stepped.drain();
      const expected = records.toSpliced(3, 1);
      expect(linesOf(to).map((line, n) => line === expected[n])).to.eql(expected.map(() => true));
      expect(JSON.parse(textOf(rejects)).text === records[3]).to.equal(true);
    });

  it('counts no range in the sums of the next one in its batch, so that a `reduce` knows its input again', async () => {
    const job = { ...texts, tasks: lines(fileWith('in', 'a\nb\nc\nd\ne\nf\n')), checkpoint: tempFile() };
    const first = await stepReduce(job).pulled(6);
    first.session.finishBatch(0, 1, 3, 5);
    expect(await first.drain()).to.equal('a;b;c;d;e;f;');
    const again = stepReduce(job);
    expect([await again.drain(), restoredBy(again)]).to.eql(['a;b;c;d;e;f;', 6]);
  });

  it('keeps two partition keys of one hash and one length apart', async () => {
    const keys = ['fqiaog', 'oaravd'];
    const [first, second] = keys.map((key) => {
      const reader = new TagReader(Buffer.from(tagOf(0, ' ', `k=${key}`)));
      return reader.next() && reader.hash;
    });
    expect(first, 'the hash that the keys were chosen for').to.be.a('number').and.equal(second);
    const [folder, tasks] = [tempFile(), range(4).map((n) => ({ k: keys[n % 2], n }))];
    await stepWrite({ tasks, to: partitioned(folder, jsonLines('p.jsonl'), { by: 'k' }) }).drain();
    for (const key of keys)
      expect(textOf(join(folder, `k=${key}/p-00000.jsonl`))).to.equal(
        toJsonLines(tasks.filter(({ k }) => k === key)),
      );
  });

  it('writes no total over one that the last commit names, whatever their sizes', async () => {
    const warnings = watchWarnings();
    let onSync;
    intercept(fs, 'fdatasync', (real, ...args) => (onSync?.(), real(...args)));
    const line = (sign, length) => `${sign.repeat(length)}\n`;
    // The total is the last line, so it grows and shrinks. Without a line end, a commit names two totals.
    for (const { additions, pauses } of [
      { additions: [line('a', 50), `${line('b', 60)}c`, `c\n${line('d', 5)}e`, 'e'] },
      { additions: [`${line('a', 50)}b`, 'b', line('b', 90)] },
      { additions: [[9, 9, 90, 5, 200, 4, 3].map((length, n) => line(`${n}`, length)).join('')], pauses: 6 },
    ]) {
      const [input, checkpoint] = [fileWith('in', ''), tempFile()];
      const job = { ...texts, tasks: lines(input), merge: (earlier, later) => later || earlier };
      for (const addition of additions) {
        let doneCount = linesOf(input).length;
        appendFileSync(input, addition);
        const killed = [];
        onSync = () => {
          killed.push({ copy: tempFile(), doneCount });
          cpSync(checkpoint, killed.at(-1).copy);
        };
        const stepped = await stepReduce({ ...job, checkpoint }).pulled();
        for (const index of range(pauses ?? 0)) {
          stepped.session.finish(index);
          await stepped.run.pause();
          doneCount++;
        }
        stepped.run.resume();
        const total = `${textOf(input).trim().split('\n').at(-1)};`;
        expect(await stepped.drain()).to.equal(total);
        onSync = undefined;
        expect(killed.length).to.be.above(1);
        for (const { copy, doneCount } of killed) {
          const again = stepReduce({ ...job, checkpoint: copy });
          expect(await again.drain()).to.equal(total);
          expect(restoredBy(again)).to.be.at.least(doneCount);
        }
      }
    }
    expect(await warnings()).to.eql([]);
  });
});
