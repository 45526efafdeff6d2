// Runs in the sandbox, and runs one spec for each message. It stays for many mutants, since starting Mocha takes longer
// than most specs do.
import { createRequire } from 'node:module';
import Mocha from 'mocha';
import './coverage.cjs';
import { mochaHooks } from '../support/hooks.js';

const stryker = globalThis.__stryker__;
const loaded = new Map();

function setVariable(name, value) {
  if (value === undefined) delete process.env[name];
  else process.env[name] = value;
}

async function mochaFor(file) {
  if (!loaded.has(file)) {
    const mocha = new Mocha({ rootHooks: mochaHooks, timeout: 60_000, reporter: class {} });
    await mocha.cleanReferencesAfterRun(false).addFile(file).loadFilesAsync();
    // The library would load this only in the first spec, whose mutant would then stay in the module's constants.
    createRequire(import.meta.url)('../../dist/lib/engine.js');
    loaded.set(file, mocha);
  }
  return loaded.get(file);
}

/** Without a title, gives the titles in the file. `log` is where the mutants that are reached get listed. */
async function answer({ file, title, mutant, log }) {
  setVariable('MUTATION_LOG', log);
  stryker.startLog(log);
  const mocha = await mochaFor(file);
  if (title === undefined) {
    const titles = new Set();
    mocha.suite.eachTest((spec) => titles.add(spec.fullTitle()));
    return { titles: [...titles] };
  }
  setVariable('__STRYKER_ACTIVE_MUTANT__', (stryker.activeMutant = mutant));
  const startedAt = performance.now();
  mocha.grep(new RegExp(`^${title.replace(/[^\w ]/g, '\\$&')}$`));
  const failureCount = await new Promise((resolve) => mocha.run(resolve));
  setVariable('__STRYKER_ACTIVE_MUTANT__', (stryker.activeMutant = undefined));
  return { end: failureCount === 0 ? 'passed' : 'failed', ms: performance.now() - startedAt };
}

process.on('message', async (request) => process.send(await answer(request)));
process.on('disconnect', () => process.exit());
