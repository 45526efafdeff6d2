// In these pages, a `js` block that starts with a file's name is that file, and a `console` block is commands with
// their output. In the output, `…` stands for anything, and times may differ. A comment above a block adds a rule.
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect } from 'chai';
import { root, start, until } from '../support/helpers.js';
import { packedProject } from '../support/packed.js';

const PAGES = [
  'README.md',
  'docs/tutorial.md',
  'docs/again.md',
  'docs/files.md',
  'docs/mirrored.md',
  'docs/partitioned.md',
  'docs/totals.md',
  'docs/unattended.md',
  'docs/recipes.md',
  'docs/migrating.md',
  'docs/debugging.md',
];
const PATH = [dirname(process.execPath), join(root, 'node_modules/.bin'), process.env.PATH].join(':');
// A fixed sleep suits a reader, but on a busy machine the program may not have saved anything by then.
// A checkpoint's first change can still be part of its start, so this waits for two.
const UNTIL_SAVED = `until [ -s hashes.checkpoint ]; do sleep 0.01; done
  for change in 1 2; do
    before=$(cksum < hashes.checkpoint)
    while [ "$(cksum < hashes.checkpoint)" = "$before" ]; do sleep 0.01; done
  done`;
const read = (page) => readFileSync(join(root, page), 'utf8');

function patternOf(output) {
  const source = output
    .replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
    .replace(/\d+(\\\.\d+)?(m?s|\/s)\b/g, '[\\d.,]+(m?s|/s)')
    .replace(/^…\n/gm, '[^]*')
    .replaceAll('…', '.*');
  return new RegExp(`^${source}$`);
}

/** The commands of a block, each with what it prints. */
const commandsIn = (text) =>
  text
    .split(/^\$ /m)
    .slice(1)
    .map((part) => /(.*)\n([^]*)/.exec(part).slice(1));

/** Only the tutorial is interrupted. Its checkpoint is not empty before the first result, so this counts the outputs. */
const hasRecordedResults = (cwd) =>
  existsSync(join(cwd, 'archive')) &&
  readdirSync(join(cwd, 'archive')).filter((name) => name.endsWith('.br')).length > 2;

async function follow(cwd, text, rules) {
  const commands = commandsIn(text);
  for (const [place, [command, output]] of commands.entries()) {
    const isInterrupted = output === '^C\n';
    const line = command.replace(/^npx /, '').replace(/sleep \d/, () => UNTIL_SAVED);
    const program = start('sh', ['-c', `exec 2>&1; ${isInterrupted ? 'exec ' : ''}${line}`], {
      cwd,
      env: { PATH },
    });
    if (isInterrupted) {
      await until(() => hasRecordedResults(cwd));
      program.child.kill('SIGINT');
      expect((await program.done).signal).to.equal('SIGINT');
      continue;
    }
    const { code, stdout } = await program.done;
    // In a pipe, progress comes as lines.
    expect(stdout.replace(/^\d+\/\d+\b.*\n/gm, ''), command).to.match(patternOf(output));
    expect(code, command).to.equal(rules.includes('fails') && place === commands.length - 1 ? 1 : 0);
  }
  return commands.length;
}

describe('the manual', () => {
  for (const page of PAGES) {
    it(`prints what ${page} says`, async function () {
      this.timeout(300_000);
      const cwd = packedProject({});
      let count = 0;
      for (const section of read(page).split(/^## /m)) {
        if (parseInt(process.versions.node) < Number(/<!-- needs Node (\d+)/.exec(section)?.[1])) continue;
        for (const [, rules = '', kind, text] of section.matchAll(
          /(?:<!-- (.*) -->\n\n)?```(js|console)\n([^]*?)```/g,
        )) {
          const name = /^\/\/ ([\w.-]+\.mjs)\n/.exec(text)?.[1];
          if (name) writeFileSync(join(cwd, name), text);
          if (kind === 'console') count += await follow(cwd, text, rules);
        }
      }
      expect(count).to.be.above(0);
    });
  }

  it('has no link that leads nowhere in the installed package', () => {
    const installed = join(packedProject({}), 'node_modules/fork-reactor');
    const pages = [
      'README.md',
      'CONTRIBUTING.md',
      ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`),
    ];
    for (const page of pages.filter((name) => name.endsWith('.md'))) {
      for (const [link, file, anchor] of read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)) {
        const target = resolve(installed, file ? join(dirname(page), file) : page);
        expect(statSync(target, { throwIfNoEntry: false }), `${page}: ${link}`).to.not.equal(undefined);
        if (!anchor) continue;
        const headings = [...readFileSync(target, 'utf8').matchAll(/^#+ (.*)/gm)];
        const anchors = headings.map(([, title]) =>
          title
            .toLowerCase()
            .replace(/[^\w -]/g, '')
            .replaceAll(' ', '-'),
        );
        expect(anchors, `${page}: ${link}`).to.include(anchor);
      }
    }
  });
});
