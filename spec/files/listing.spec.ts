import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { lines } from '../../lib/files/index.js';
import { collect, rejection, tempFolder } from '../support/helpers.js';
import { stepWrite } from '../support/stepped-run.js';

/** Each file holds its own name. */
function folderWith(...names) {
  const folder = tempFolder();
  for (const name of names) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), name);
  }
  return folder;
}

const read = (where) => collect(lines(where));

describe('the listing of a folder or a pattern', () => {
  it('goes by the code units of whole paths, on which the indexes in a checkpoint depend', async () => {
    const names = ['10', '9', 'Z', 'a-b', 'a.b', 'a/b', 'a0', '😀', 'ｚ'];
    expect(await read(folderWith(...names))).to.eql(names);
  });

  it('leaves out partial outputs and pipes, and no file whose name only resembles one', async () => {
    const kept = ['a.partial.txt', 'a.partially'];
    const folder = folderWith(...kept, 'b.partial', 'b.partial-ahead', 'c.partial-old/x');
    execFileSync('mkfifo', [join(folder, 'pipe')]);
    expect(await read(folder)).to.eql(kept);
  });

  it('follows links but not in a circle, and reports one that leads nowhere', async () => {
    const [folder, other] = [folderWith('a/x'), folderWith('y')];
    symlinkSync(folder, join(folder, 'a/up'));
    symlinkSync(other, join(folder, 'b'));
    symlinkSync(join(other, 'y'), join(folder, 'c'));
    expect(await read(folder)).to.eql(['a/x', 'y', 'y']);
    symlinkSync(join(other, 'gone'), join(folder, 'dangling'));
    expect((await rejection(read(folder))).message).to.include('dangling');
  });

  it('refuses an output that it would reach through a link, and none in a folder that it leaves out', async () => {
    const [folder, other] = [folderWith('a', '_made/b'), folderWith('y')];
    symlinkSync(other, join(folder, 'link'));
    const write = async (to) => stepWrite({ tasks: lines(folder), to: lines(to) }).drain();
    expect((await rejection(write(join(other, 'out')))).message).to.include('would read');
    expect(await write(join(folder, '_made/out'))).to.include({ written: 2 });
  });

  it('matches as a shell does', async () => {
    const folder = folderWith('!a', '(a)', '.h/x', 'a', 'b', 'd/.h/x', 'd/e/x', 'd/x', 'f/x');
    for (const [pattern, names] of Object.entries({
      '!*': ['!a'],
      '(*)': ['(a)'],
      '[!a]': ['b'],
      '*/x': ['d/x', 'f/x'],
      '**/x': ['d/e/x', 'd/x', 'f/x'],
      '**/.h/x': ['.h/x', 'd/.h/x'],
      '{d/e,f}/x': ['d/e/x', 'f/x'],
    }))
      expect(await read(`${folder}/${pattern}`), pattern).to.eql(names);
  });
});
