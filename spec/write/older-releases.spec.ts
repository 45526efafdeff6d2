import { execFileSync } from 'node:child_process';
import { appendFileSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import * as files from 'fork-reactor/files';
import { INPUTS, jobIn, ROWS } from '../fixtures/stored-writes.js';
import { textOf, toJsonLines } from '../support/files.js';
import { fixture, linesOf, rejection, tempFolder, watchWarnings } from '../support/helpers.js';

function unpack(name) {
  const folder = tempFolder();
  execFileSync('tar', ['-xzf', fixture('stored-writes-3d900c1.tgz'), '-C', folder, name]);
  return join(folder, name);
}

const recordsOf = (rows) =>
  rows.filter(({ n }) => n !== 1).map(({ n, name }) => ({ odd: n % 2, twice: 2 * n, name }));

/** For each kind of job: what it has made, what a loop makes of the records, and the names that it leaves. */
const KINDS = {
  write: {
    made: (folder) => textOf(join(folder, 'out.csv')),
    loop: (records) => `odd,twice,name\n${records.map((each) => `${Object.values(each)}\n`).join('')}`,
    names: ['out.csv', 'rejects'],
  },
  partitioned: {
    made: (folder) =>
      readdirSync(join(folder, 'out'), { recursive: true })
        .filter((name) => name.endsWith('.gz'))
        .sort()
        .map((name) => [name, String(gunzipSync(readFileSync(join(folder, 'out', name))))]),
    loop: (records) =>
      [0, 1].map((key) => [
        `odd=${key}/part-00000.jsonl.gz`,
        toJsonLines(records.filter(({ odd }) => odd === key)),
      ]),
    names: ['out', 'rejects'],
  },
  reduce: {
    made: (_folder, total) => total,
    loop: (records) => records.map(({ name, twice }) => `${name}=${twice};`).join(''),
    names: [],
  },
};

for (const [kind, { made, loop, names }] of Object.entries(KINDS))
  for (const [input, { where, last, more }] of Object.entries(INPUTS))
    describe(`what 3d900c1 left of a ${kind} over a ${input}`, () => {
      async function run(folder) {
        const [method, job] = jobIn(folder, kind, input, files);
        let progress;
        const reactor = new Reactor({ parallelism: 1, stopOnError: false });
        const result = await reactor[method]({ ...job, onProgress: (each) => void (progress = each) });
        return { result, progress };
      }

      async function expectWhole(folder, rows, restored) {
        const warnings = watchWarnings();
        const { result, progress } = await run(folder);
        expect(made(folder, result)).to.eql(loop(recordsOf(rows)));
        expect(progress).to.include({ succeeded: rows.length - 1, failed: 1, restored });
        expect(readdirSync(folder)).to.have.members(['checkpoint', where, ...names]);
        if (kind !== 'reduce')
          expect(linesOf(join(folder, 'rejects')).map((line) => JSON.parse(line).index)).to.eql([1]);
        expect(await warnings()).to.eql([]);
      }

      const left = (state) => unpack(`${kind}-${input}-${state}`);

      it('goes on from a kill', () => expectWhole(left('unfinished'), ROWS, 3));

      it('runs no task of a finished job again', () => expectWhole(left('finished'), ROWS, 6));

      it('does only a last record without a line end that has grown, and what follows it', async () => {
        const folder = left('finished');
        // In JSON, only white space can lengthen a whole record.
        const [tail, name] = input === 'file' ? [' ', 'nop'] : ['e', 'nope'];
        appendFileSync(join(folder, last), tail + more);
        await expectWhole(folder, [...ROWS.with(6, { n: 6, name }), { n: 7, name: 'q' }], 5);
      });

      if (kind === 'partitioned')
        it('ends a swap that was killed between its renames', () => expectWhole(left('swapping'), ROWS, 6));

      if (kind === 'write' && input === 'folder')
        it('is refused once a file in the middle has changed', async () => {
          const folder = left('finished');
          appendFileSync(join(folder, 'in/b.csv'), '0');
          expect((await rejection(run(folder))).message).to.include('input has changed');
          expect(made(folder)).to.equal(loop(recordsOf(ROWS)));
        });
    });
