import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { csv, lines } from '../../lib/files/index.js';
import { watchDisk } from '../support/disk.js';
import { rejection, tempFolder } from '../support/helpers.js';
import { stepWrite } from '../support/stepped-run.js';

describe('the checkpoint of a CSV that grows', () => {
  const UNEVEN = { unevenRows: true };
  let folder;
  beforeEach(() => {
    watchDisk();
    folder = tempFolder();
  });

  /** Adds a text to each file, runs the job, and gives the indexes of the tasks that ran. */
  async function after(texts, options = {}) {
    const paths = [texts].flat().map((text, place) => {
      const path = join(folder, `${place}.csv`);
      appendFileSync(path, text);
      return path;
    });
    const action = (row) => {
      if (row.a === 'bad') throw new Error('bad');
      return Object.values(row).join('-');
    };
    const job = { action, tasks: csv(paths, options), to: lines(join(folder, 'out')) };
    const stepped = stepWrite({ ...job, checkpoint: join(folder, 'checkpoint') }, { stopOnError: false });
    await stepped.drain();
    return stepped.session.submitted;
  }

  for (const [name, first, added, options, ran, output] of [
    ['rows that end with a delimiter', 'a,b\n1,2\n', '3,4,\n5,6,\n', {}, [1, 2], '1-2 3-4 5-6'],
    ['"unevenRows"', 'a,b\n1,2\n', '3\n', UNEVEN, [1], '1-2 3-'],
    ['both', 'a,b\n1,2\n', '3,4,\n5,6,\n', UNEVEN, [1, 2], '1-2 3-4 5-6'],
    ['rows that cease to end so', 'a,b\n1,2,\n', '3\n4,5\n', UNEVEN, [1, 2], '1-2 3- 4-5'],
    ['a failure of the action', 'a,b\nbad,0\n1,2\n', '3\n', UNEVEN, [2], '1-2 3-'],
    ['a last row that was not whole', 'a,b\n1,2\n3', ',4,\n5,6,\n', {}, [1, 2], '1-2 3-4 5-6'],
    ['a last row without its line end', 'a,b\n1,2\n3,4', '', UNEVEN, [], '1-2 3-4'],
    ['several files', ['a,b\n1,2,\n', 'a,b\n3,4\n'], ['', '5,6,\n7,8,\n'], UNEVEN, [2, 3], '1-2 3-4 5-6 7-8'],
  ]) {
    it(`goes on after ${name}, and again after that`, async () => {
      await after(first);
      expect(await after(added, options)).to.eql(ran);
      expect(readFileSync(join(folder, 'out'), 'utf8')).to.equal(`${output.replaceAll(' ', '\n')}\n`);
      const more = Array.isArray(added) ? ['', '9,9,\n'] : '\n9,9,\n';
      expect(await after(more, options)).to.eql([(ran.at(-1) ?? 1) + 1]);
    });
  }

  for (const [name, first, before, added, options] of [
    ['a row that failed now fits', 'a,b\n1,2\n3\n4,5\n', {}, '', UNEVEN],
    ['the last row failed and now fits', 'a,b\n1,2\n3,4\n5,6,\n', {}, '7,8,\n9,0,\n', {}],
    ['a row that fitted now fails', 'a,b\n1,2\n3\n4,5\n', UNEVEN, '', {}],
    ['arrays become longer', '1,2\n3,4,\n5,6,\n', { header: false }, '', { header: false, ...UNEVEN }],
  ]) {
    it(`is refused if ${name}`, async () => {
      await after(first, before);
      expect((await rejection(after(added, options))).message).to.include('is different');
    });
  }
});
