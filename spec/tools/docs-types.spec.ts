import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { root } from '../support/helpers.js';
import { packedProject, tool } from '../support/packed.js';

/** What a fragment may use without saying where it comes from. */
const AMBIENT = `import * as library from 'fork-reactor';
  import * as files from 'fork-reactor/files';
  import * as testing from 'fork-reactor/testing';
  declare global {
    const { Reactor, Pool, IndexSet, defineAction, registerClass }: typeof library;
    const { csv, jsonLines, lines, mirrored, partitioned, paths }: typeof files;
    const { createContext }: typeof testing;
    type Context<Shared = unknown, State = unknown> = library.Context<Shared, State>;
    const reactor: library.Reactor, pool: library.Pool;
  }`;

/** The types of Node 20 lack it. */
const SQLITE = `declare module 'node:sqlite' {
    class DatabaseSync {
      constructor(path: string, options?: { readOnly?: boolean });
      prepare(sql: string): {
        get(...values: unknown[]): Record<string, unknown> | undefined;
        run(...values: unknown[]): unknown;
      };
      exec(sql: string): void;
      close(): void;
    }
  }`;

const filesIn = (folder, pattern) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

/** Each piece of code under the path that it is checked at. One that starts with a file's name is that file. */
function* codeOfDocs() {
  for (const page of ['README.md', ...filesIn('docs', /\.md$/)]) {
    const text = readFileSync(join(root, page), 'utf8');
    const folder = page.replace(/.*\/|\.md/g, '');
    const seen = new Set();
    for (const { 1: kind, 2: code, index } of text.matchAll(/^```(js|ts)\n([^]*?)^```/gm)) {
      const name = /^\/\/ ([\w.-]+\.[cm]?[jt]s)\n/.exec(code)?.[1];
      const line = text.slice(0, index).split('\n').length;
      yield [join(folder, name && !seen.has(name) ? name : `line-${line}.m${kind}`), code];
      seen.add(name);
    }
  }
  for (const file of filesIn('lib', /\.ts$/)) {
    const examples = readFileSync(join(root, file), 'utf8').matchAll(/@example\n([^]*?)\*\//g);
    for (const { 1: code, index } of examples)
      yield [`examples/${file.replaceAll('/', '-')}-${index}.mts`, code.replace(/^ *\* ?/gm, '')];
  }
}

describe('the code of the manual and of the tooltips', () => {
  it('compiles under strict, against the packed library', async function () {
    this.timeout(300_000);
    const pieces = [...codeOfDocs()];
    const compilerOptions = {
      strict: true,
      checkJs: true,
      noEmit: true,
      skipLibCheck: true,
      allowImportingTsExtensions: true,
      module: 'nodenext',
      moduleDetection: 'force',
      target: 'esnext',
      types: ['node'],
      typeRoots: [join(root, 'node_modules/@types')],
    };
    const cwd = packedProject(
      {
        'package.json': '{ "type": "module" }',
        'tsconfig.json': JSON.stringify({ compilerOptions }),
        'ambient.ts': AMBIENT,
        'sqlite.d.ts': SQLITE,
      },
      ['ioredis'],
    );
    for (const [path, code] of pieces) {
      mkdirSync(join(cwd, path, '..'), { recursive: true });
      writeFileSync(join(cwd, path), code);
    }
    expect(pieces.length).to.be.above(40);
    const { code, stdout } = await tool('tsc', [], { cwd }).done;
    expect(code, stdout.replace(/^ .*\n/gm, '')).to.equal(0);
  });
});
