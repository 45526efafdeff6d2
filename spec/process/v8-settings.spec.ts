import { readdirSync } from 'node:fs';
import Module from 'node:module';
import { expect } from 'chai';
import { v8SettingsFor } from '../../lib/process/launch/v8-settings.js';
import { tuneV8IfDue } from '../../workers/v8-tuning.js';
import { jsonOf, node, project, script, stdoutOf, tempFolder } from '../support/helpers.js';

describe("V8's settings for workers", () => {
  // The tag is a hash of V8's version and flags.
  const tagWith = (options, flags = []) =>
    jsonOf(
      script(
        `const action = (ms) => new Promise((done) => setTimeout(done, ms, [require('v8').cachedDataVersionTag(), process.execArgv]));
         console.log(JSON.stringify((await new Reactor(${JSON.stringify({ parallelism: 1, ...options })}).run({ action, tasks: [150, 0] }))[1]));`,
        { flags },
      ),
    );

  it('apply after a heavy task, and stay out of what a task passes on', async function () {
    if (v8SettingsFor([]).length === 0) this.skip();
    const [[tuned, flags], [plain]] = await Promise.all([tagWith({}), tagWith({ execArgv: [] })]);
    expect(tuned).to.not.equal(plain);
    expect(flags).to.eql([]);
  });

  it('are set off by tasks of a few milliseconds, but not by tiny ones that are interrupted now and then', () => {
    // An empty flag, which leaves this process as it is.
    const unset = [''];
    for (let task = 0; task < 100_000; task++) tuneV8IfDue(task % 100 === 0 ? 30 : 0.001, unset);
    expect(unset).to.have.length(1);
    for (let task = 0; task < 60; task++) tuneV8IfDue(3, unset);
    expect(unset).to.eql([]);
  });

  it('are flags that this Node knows', async () => {
    expect(await stdoutOf(node([...v8SettingsFor([]), '-p', '1']))).to.equal('1\n');
  });

  it("give way to the user's own, however they are spelled", async () => {
    const own = v8SettingsFor([]).map((flag) => `--${flag.slice(2).replaceAll('-', '_')}1`);
    const [[inherited], [explicit]] = await Promise.all([tagWith({}, own), tagWith({ execArgv: own })]);
    expect(inherited).to.equal(explicit);
    expect(v8SettingsFor(['--invocation_count_for_maglev=5'], { v8: '13.6.1' })).to.eql([
      '--invocation-count-for-turbofan=100000',
    ]);
  });

  it('are none on a V8 that has not been measured, on Bun and on Deno', () => {
    for (const versions of [
      { v8: '11.30.1' },
      { v8: '13.6.1', bun: '1.0.0' },
      { v8: '13.6.1', deno: '2.0.0' },
      {},
    ])
      expect(v8SettingsFor([], versions)).to.eql([]);
  });
});

describe("Node's compile cache", () => {
  it('serves workers when the parent has turned it on', async function () {
    if (!Module.enableCompileCache) this.skip();
    const cache = tempFolder();
    const cwd = project({
      'action.mjs': `import { getCompileCacheDir } from 'node:module';
        export default () => [getCompileCacheDir(), process.env.NODE_COMPILE_CACHE ?? null];`,
      'main.mjs': `import { enableCompileCache, getCompileCacheDir } from 'node:module';
        import { Reactor } from 'fork-reactor';
        enableCompileCache(process.argv[2]);
        const [inWorker] = await new Reactor().run({ action: './action.mjs', tasks: [0] });
        console.log(JSON.stringify([getCompileCacheDir(), ...inWorker]));`,
    });
    const [ofParent, ofWorker, variable] = await jsonOf(node(['main.mjs', cache], { cwd }));
    expect([ofWorker, variable]).to.eql([ofParent, null]);
    expect(readdirSync(cache)).to.have.length(1);
    const { stderr } = await node(['main.mjs', cache], { cwd, env: { NODE_DEBUG_NATIVE: 'COMPILE_CACHE' } })
      .done;
    expect(stderr).to.match(/action\.mjs was accepted/);
  });
});
