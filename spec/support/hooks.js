import { expect } from 'chai';
import { childrenOf, commandOf } from './processes.js';

/** Extra certificates make every start of Node several times as slow, so only the programs that download get them. */
export const DOWNLOAD_ENV = { ...process.env };
delete process.env.NODE_EXTRA_CA_CERTS;

const cleanups = [];

/** Runs `cleanup` after the current spec, also when it fails. */
export const afterSpec = (cleanup) => void cleanups.push(cleanup);

let keptPids = [];

/** For a `before`: keeps all that it has started through the suite's specs. Gives the function for its `after`. */
export function keepForSuite() {
  const kept = cleanups.splice(0);
  keptPids = childrenOf(process.pid);
  return async () => {
    while (kept.length > 0) await kept.pop()();
    keptPids = [];
  };
}

export const mochaHooks = {
  async afterEach() {
    while (cleanups.length > 0) await cleanups.pop()();
    const left = childrenOf(process.pid).filter((pid) => !keptPids.includes(pid));
    expect(left.map(commandOf), 'child processes left behind').to.eql([]);
  },
};
