import { join } from 'node:path';
import { expect } from 'chai';
import { node, project, root, stdoutOf } from '../support/helpers.js';

const tool = (path) => join(root, 'node_modules', path);

describe('TypeScript actions', () => {
  const files = (
    type,
    {
      here = type === 'module' ? 'import.meta.url' : '__filename',
      extension = type === 'module' ? '.js' : '',
      isErasable = false,
    } = {},
  ) => ({
    'package.json': JSON.stringify({ type }),
    'tsconfig.json': JSON.stringify({
      compilerOptions: { module: 'nodenext', target: 'es2022' },
      'ts-node': { transpileOnly: true },
    }),
    'step.ts': isErasable
      ? 'export const Step: { Size: number } = { Size: 5 };'
      : 'export enum Step { Size = 5 }',
    'actions.ts': `import { defineAction } from 'fork-reactor';
      import { Step } from './step${extension}';
      export const add = defineAction(${here}, (x: number): number => x + Step.Size);`,
    'main.ts': `import { Reactor } from 'fork-reactor';
      import { add } from './actions${extension}';
      const inline = (x: number) => { const twice = (y: number) => 2 * y; return twice(x); };
      const run = () => Promise.all([add, inline].map((action) => new Reactor().run({ action, tasks: [1] })))
        .then((results) => console.log('results:' + results));
      'it' in globalThis ? it('runs', run) : run();`,
    'plain.mjs': `import { Reactor } from 'fork-reactor';
      await new Reactor().run({ action: { module: 'actions.ts', export: 'add' }, tasks: [1] })
        .then((results) => console.log('results:' + results + ',2'), (error) => console.log(error.name, error.message));`,
  });
  const tsNode = ['ts-node', 'typescript'];

  for (const [name, type, packages, args] of [
    ['tsx', 'module', ['tsx'], [tool('tsx/dist/cli.mjs'), 'main.ts']],
    ['tsx', 'commonjs', ['tsx'], [tool('tsx/dist/cli.mjs'), 'main.ts']],
    ['--import tsx', 'module', ['tsx'], ['--import', 'tsx', 'main.ts']],
    ['the ts-node command', 'commonjs', tsNode, [tool('.bin/ts-node'), '-T', 'main.ts']],
    ['-r ts-node/register', 'commonjs', tsNode, ['-r', 'ts-node/register', 'main.ts']],
    ['ts-node/esm', 'module', tsNode, ['--no-warnings', '--loader', 'ts-node/esm', 'main.ts']],
    ['mocha', 'commonjs', tsNode, [tool('.bin/mocha'), '-t', '50000', '-r', 'ts-node/register', 'main.ts']],
    ["no loader but the project's tsx", 'module', ['tsx'], ['plain.mjs']],
    ["no loader but the project's ts-node", 'module', tsNode, ['plain.mjs']],
    ["no loader but the project's ts-node", 'commonjs', tsNode, ['plain.mjs']],
    ["an unrelated --import and the project's tsx", 'module', ['tsx'], ['--import', 'node:os', 'plain.mjs']],
  ]) {
    it(`load under ${name}, as ${type}`, async () => {
      expect(await stdoutOf(node(args, { cwd: project(files(type), packages) }))).to.include('results:6,2');
    });
  }

  it("load under Node's own type stripping", async function () {
    if (!process.features.typescript) this.skip();
    const cwd = project(files('module', { extension: '.ts', isErasable: true }));
    expect(await stdoutOf(node(['main.ts'], { cwd }))).to.include('results:6,2');
  });

  it('say what to install when there is no loader', async () => {
    const cwd = project(files('module', { extension: '.ts' }));
    expect(await stdoutOf(node(['plain.mjs'], { cwd }))).to.match(
      /^ActionLoadError[^]*npm install --save-dev tsx/,
    );
  });
});
