import { execFileSync, spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import fc from 'fast-check';
import { lines } from '../../lib/files/index.js';
import { folderOfNames } from '../support/files.js';
import { collect, rejection } from '../support/helpers.js';
import { stepWrite } from '../support/stepped-run.js';

const read = (where) => collect(lines(where));

describe('the listing of a folder or a pattern', () => {
  it('goes by the code units of whole paths, on which the indexes in a checkpoint depend', async () => {
    const names = ['10', '9', 'Z', 'a-b', 'a.b', 'a/b', 'a0', '😀', 'ｚ'];
    expect(await read(folderOfNames(...names))).to.eql(names);
  });

  it('leaves out partial outputs and pipes, and no file whose name only resembles one', async () => {
    const kept = ['a.partial.txt', 'a.partially', 'b.partial-refunds/x', 'd.partial/x', 'e.partial-new'];
    const folder = folderOfNames(...kept, 'b.partial', 'b.partial-ahead', 'c.partial-old/x');
    execFileSync('mkfifo', [join(folder, 'pipe')]);
    expect(await read(folder)).to.eql(kept);
  });

  it('follows links but not in a circle, and reports one that leads nowhere', async () => {
    const [folder, other] = [folderOfNames('a/x'), folderOfNames('y')];
    symlinkSync(folder, join(folder, 'a/up'));
    symlinkSync(other, join(folder, 'b'));
    symlinkSync(join(other, 'y'), join(folder, 'c'));
    expect(await read(folder)).to.eql(['a/x', 'y']);
    symlinkSync(join(other, 'gone'), join(folder, 'dangling'));
    expect((await rejection(read(folder))).message).to.include('dangling');
  });

  it('gives a file once, by its path without a link if it has one, but once for each item of a list', async () => {
    const folder = folderOfNames('2026-01/x', '2026-02/x');
    symlinkSync('2026-02', join(folder, '0-latest'));
    symlinkSync('2026-01/x', join(folder, 'first'));
    const both = ['2026-01/x', '2026-02/x'];
    for (const where of [folder, `${folder}/*/x`, `${folder}/{*,2026-01}/x`])
      expect(await read(where), where).to.eql(both);
    expect(await read(`${folder}/0-*/x`)).to.eql(['2026-02/x']);
    expect(await read([folder, folder])).to.eql([...both, ...both]);
  });

  it('refuses an output that it would reach through a link, and none in a folder that it leaves out', async () => {
    const [folder, other] = [folderOfNames('a', '_made/b'), folderOfNames('y')];
    symlinkSync(other, join(folder, 'link'));
    const write = async (to) => stepWrite({ tasks: lines(folder), to: lines(to) }).drain();
    expect((await rejection(write(join(other, 'out')))).message).to.include('would read');
    expect(await write(join(folder, '_made/out'))).to.include({ written: 2 });
  });

  it('matches as a shell does', async () => {
    const folder = folderOfNames('!a', '(a)', '.h/x', 'a', 'b', 'd/.h/x', 'd/e/x', 'd/x', 'f/x');
    for (const [pattern, names] of Object.entries({
      '!*': ['!a'],
      '(*)': ['(a)'],
      '[!a]': ['b'],
      '*/x': ['d/x', 'f/x'],
      '**/x': ['d/e/x', 'd/x', 'f/x'],
      '**/.h/x': ['.h/x', 'd/.h/x'],
      '{d/e,f}/x': ['d/e/x', 'f/x'],
      '{d/**,f}/x': ['d/e/x', 'd/x', 'f/x'],
      '{a..c}': ['a', 'b'],
    }))
      expect(await read(`${folder}/${pattern}`), pattern).to.eql(names);
  });

  it('matches what bash does, for generated patterns', async function () {
    if (spawnSync('bash', ['-O', 'globstar', '-c', ':']).status !== 0) this.skip();
    const leaves = ['1', '2', '02', '10', 'b', 'ba', 'a+', '.b', '{b}', 'a,b', 'b.c'];
    const names = ['', 'a/', 'ab/', 'a/a/', '.a/'].flatMap((above) => leaves.map((leaf) => above + leaf));
    const folder = folderOfNames(...names);
    const signs = String.raw`a b 1 * * ? + . / / /**/ [ab] [!a] [0-9] {1..10} {01..3} {10..0..2} {a..b} {b} \{b\} \,`;
    const { pattern } = fc.letrec((tie) => ({
      pattern: fc
        .array(
          fc.oneof(
            { maxDepth: 2 },
            { arbitrary: fc.constantFrom(...signs.split(' ')), weight: 3 },
            { arbitrary: tie('braces'), weight: 1 },
          ),
          { maxLength: 3 },
        )
        .map((parts) => parts.join('')),
      braces: fc.array(tie('pattern'), { minLength: 2, maxLength: 3 }).map((parts) => `{${parts.join()}}`),
    }));
    const settings = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 200) };
    const patterns = fc
      .sample(pattern, settings)
      .filter((each) => each.length < 40)
      .filter(
        (each) =>
          /[*?[{]/.test(each) && !/\.[.{]|\.[,}].*\.|^\/*\*\*\./.test(each.replace(/\w\.\.(?=\w)/g, '')),
      );
    const input = patterns
      .map((each) => `for f in ./${each}; do [ -f "$f" ] && echo -n "$f "; done; echo\n`)
      .join('');
    const answers = String(execFileSync('bash', ['-O', 'globstar'], { cwd: folder, input })).split('\n');
    for (const [place, each] of patterns.entries()) {
      const expected = new Set(
        answers[place]
          .split(' ')
          .filter(Boolean)
          .map((path) => join(path)),
      );
      const found = await read(`${folder}/${each}`).catch(
        (error) => (expect(error.message, each).to.include('no such file'), []),
      );
      expect(found, each).to.eql([...expected].sort());
    }
  });

  it('lets a whole pattern such as **.csv reach into folders', async () => {
    expect(await read(`${folderOfNames('a.csv', 'b', 'd/a.csv')}/**.csv`)).to.eql(['a.csv', 'd/a.csv']);
  });

  it('refuses braces that stand for too much, or for what lies elsewhere', async () => {
    const folder = folderOfNames('a/1');
    for (const [pattern, reason] of [
      [`${folder}/a/{1..999999999}`, 'more than 100000 names'],
      [`${folder}/a/${'{1,2}'.repeat(40)}`, 'more than 100000 names'],
      [`${folder}/{a,../b}/*`, 'a list of patterns'],
      [`{${folder}/a,b}/*`, 'a list of patterns'],
    ])
      expect((await rejection(read(pattern))).message).to.include(reason);
  });
});
