import { expect } from 'chai';
import { childrenOf, commandOf } from './processes.js';

const cleanups = [];

/** Runs `cleanup` after the current spec, also when it fails. */
export const afterSpec = (cleanup) => void cleanups.push(cleanup);

export const mochaHooks = {
  async afterEach() {
    while (cleanups.length > 0) await cleanups.pop()();
    expect(childrenOf(process.pid).map(commandOf), 'child processes left behind').to.eql([]);
  },
};
