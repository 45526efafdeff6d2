import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { root } from './support/helpers.js';

function importsOf(file) {
  const code = readFileSync(join(root, file), 'utf8').replace(/^\s*\/\*\*[^]*?\*\//gm, '');
  const imports = code.matchAll(/(?:from |import\()'(\.[^']+)\.js'/g);
  return [...imports].map(([, path]) => join(dirname(file), `${path}.ts`));
}

describe('the source', () => {
  it('has no cycle of imports, not even of types', () => {
    const cleared = new Set();
    function visit(file, path) {
      expect(path, `${[...path, file].join(' > ')} is a cycle`).to.not.include(file);
      if (cleared.has(file)) return;
      for (const next of importsOf(file)) visit(next, [...path, file]);
      cleared.add(file);
    }
    for (const folder of ['lib', 'workers'])
      for (const name of readdirSync(join(root, folder), { recursive: true }))
        if (name.endsWith('.ts')) visit(join(folder, name), []);
    expect(cleared.size).to.be.above(100);
  });
});
