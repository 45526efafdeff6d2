import { join } from 'node:path';
import { expect } from 'chai';
import { evaluatorFor } from '../../workers/node-internals.js';
import { newPool, project } from '../support/helpers.js';

describe('the private parts of Node that a worker uses', () => {
  it('make a pipe blocking', async () => {
    const action = async () => {
      const { readFileSync } = await import('node:fs');
      const isNonBlocking = (fd) =>
        parseInt(/flags:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`))[1], 8) & 0o4000;
      // The socket for commands shows that Node does not make them so by itself.
      return [1, 2, 3].map((fd) => !isNonBlocking(fd));
    };
    expect(await newPool().run(action, 0)).to.eql([true, true, false]);
  });

  it('evaluate code whose imports start from a given file', async () => {
    const folder = project({ 'name.mjs': `export default 'found';` });
    expect((await evaluatorFor(join(folder, 'main.js'))(`import('./name.mjs')`)).default).to.equal('found');
  });
});
