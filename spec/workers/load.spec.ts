import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { ActionLoadError, Reactor } from 'fork-reactor';
import {
  newPool,
  node,
  project,
  range,
  rejection,
  stdoutOf,
  valuesOf,
  watchWarnings,
} from '../support/helpers.js';

const HEAD = `import { defineAction } from 'fork-reactor';
  const make = (word) => defineAction(import.meta.url, () => word);\n`;
const line = (name, body) => `export const ${name} = defineAction(import.meta.url, () => ${body});\n`;

describe('the code that a worker runs', () => {
  it("has the parent's arguments, but is not the main script", async () => {
    const cwd = project({
      'job.mjs': `import { defineAction, isWorker, Reactor } from 'fork-reactor';
        const args = process.argv.slice(2);
        export const act = defineAction(import.meta.url, () => [args, process.argv[1].endsWith('job.mjs')]);
        if (!isWorker) console.log(JSON.stringify(await new Reactor().run({ action: act, tasks: [0] })));`,
    });
    const args = ['--dry-run', '--', '--inspect', '-e', 'a b', ''];
    expect(JSON.parse(await stdoutOf(node(['job.mjs', ...args], { cwd })))).to.eql([[args, false]]);
  });

  describe('after its file was edited', () => {
    const [plain, made] = [
      line('preview', "'preview'") + line('purge', "'purge'"),
      `export const preview = make('preview'), purge = make('purge');`,
    ];

    async function loadThenEdit(before, after, meanwhile = () => {}) {
      const file = join(project({ 'a.mjs': HEAD + before }), 'a.mjs');
      const { preview: action } = await import(file);
      const run = (options) => new Reactor(options).run({ action, tasks: [0] });
      await meanwhile(run);
      writeFileSync(file, HEAD + after);
      return run;
    }

    const edits = [
      ['reworded and moved', plain, line('purge', "'purge'") + line('preview', "'preview, reworded'")],
      [
        'swapped with one of the same text',
        made,
        `export const purge = make('purge'), preview = make('preview');`,
      ],
    ];
    const removal = [
      'replaced by one of the same text',
      `export const preview = make('preview');`,
      `export const purge = make('purge');`,
    ];
    for (const [name, before, after] of [...edits, removal]) {
      it(`is refused when the action was ${name}`, async () => {
        const error = await rejection((await loadThenEdit(before, after))());
        expect(error).to.be.instanceOf(ActionLoadError);
        expect(error.message).to.include('has changed since');
      });
    }

    for (const [name, before, after] of edits) {
      it(`is the export of the same name, with a warning, when an action that has run before was ${name}`, async () => {
        const warnings = watchWarnings();
        const run = await loadThenEdit(before, after, (first) => first());
        expect((await run())[0]).to.match(/^preview/);
        expect((await warnings()).map(({ message }) => /two versions/.test(message))).to.eql([true]);
      });
    }

    it('is the same function when only others have changed', async () => {
      watchWarnings();
      const run = await loadThenEdit(
        plain,
        line('added', 1) + line('purge', 2) + line('preview', "'preview'"),
      );
      expect(await run()).to.eql(['preview']);
    });

    it('is warned of, once, when the workers of a run load two versions', async () => {
      const warnings = watchWarnings();
      const text = (n) => `import { writeFileSync } from 'node:fs';
        export default (next) => (next && writeFileSync(new URL(import.meta.url), next), ${n});`;
      const action = join(project({ 'a.mjs': text(1) }), 'a.mjs');
      const reactor = new Reactor({ parallelism: 1, maxTasksPerWorker: 1 });
      expect(await reactor.run({ action, tasks: [text(2), '', ''] })).to.eql([1, 2, 2]);
      expect(await warnings()).to.have.length(1);
    });
  });

  for (const [name, text, mend] of [
    ['an import was missing', `export { default } from './b.mjs';`, 'b.mjs'],
    [
      'a file that it reads was missing',
      `process.getBuiltinModule('fs').readFileSync(new URL('b.mjs', import.meta.url)); export default () => 1;`,
      'b.mjs',
    ],
    ['it had a syntax error', 'export default (', 'a.mjs'],
    ['it lacked the export', 'export const other = () => 0;', 'a.mjs'],
  ]) {
    it(`is loaded afresh by a warm pool after ${name}`, async () => {
      const [pool, folder] = [newPool(), project({ 'a.mjs': text })];
      const calls = () => range(2).map(() => pool.run(join(folder, 'a.mjs'), 0));
      await pool.grow(2);
      for (const error of await Promise.all(calls().map(rejection)))
        expect(error).to.be.instanceOf(ActionLoadError);
      watchWarnings();
      writeFileSync(join(folder, mend), 'export default () => 1;');
      expect(await Promise.all(calls())).to.eql([1, 1]);
    });
  }

  for (const [name, action] of Object.entries({
    eval: (text) => eval(text),
    Function: (text) => new Function(`return ${text}`)(),
    vm: async (text) => (await import('node:vm')).runInThisContext(text),
    'eval, beside a field of that name': (text) => ({ price: eval(text) }).price,
  })) {
    it(`fails only the task whose text names an unknown variable, through ${name}`, async () => {
      const outcomes = await new Reactor().runSettled({ action, tasks: ['1+1', 'price*2', '4-1'] });
      expect(valuesOf(outcomes)).to.eql([2, 'TaskError', 3]);
    });
  }
});

describe('a plain function that catches errors', () => {
  it('is warned of when it swallows a missing outer variable', async () => {
    const [rate, warnings] = [3, watchWarnings()];
    const action = (n) => {
      try {
        return n * rate;
      } catch {
        return 0;
      }
    };
    expect(await new Reactor().run({ action, tasks: [1, 2, 3] })).to.eql([0, 0, 0]);
    const messages = (await warnings()).map(({ message }) => message);
    expect(messages).to.have.length(1);
    expect(messages[0]).to.include('uses "rate"').and.include('defineAction');
  });

  it('gets no warning for globals, its own names, `typeof`, or text that it evaluates', async () => {
    const warnings = watchWarnings();
    const action = (text) => {
      try {
        return [typeof window, parseInt(Math.abs(eval(text)))];
      } catch (error) {
        return error instanceof ReferenceError;
      }
    };
    expect(await new Reactor().run({ action, tasks: ['-2', 'price'] })).to.have.nested.property('[1]', true);
    expect(await warnings()).to.eql([]);
  });
});
