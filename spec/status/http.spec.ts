import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect } from 'chai';
import { Reactor } from 'fork-reactor';
import { serveStatus, statusHandler } from 'fork-reactor/status';
import { chromium } from 'playwright-core';
import { perform } from '../fixtures/actions.js';
import { inbox, range, requireProgram, script, tempFile, until } from '../support/helpers.js';
import { afterSpec } from '../support/hooks.js';
import { childrenOf } from '../support/processes.js';

async function ask(url, options = {}) {
  const [response] = await once(request(url, { agent: false, ...options }).end(), 'response');
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

async function serve(reactor = new Reactor({ parallelism: 2 })) {
  const server = await serveStatus(reactor);
  afterSpec(server.close);
  return { ...server, reactor, read: async () => JSON.parse((await ask(`${server.url}status.json`)).body) };
}

/** A run of three tasks: one has succeeded, one has failed with `message`, and one waits for `finish`. */
async function stuckRun(reactor, message) {
  const gate = tempFile('private-task-value');
  const tasks = [[], [['run', `throw new Error(${JSON.stringify(message)})`]], [['gate', gate]]];
  const isThere = inbox();
  const running = reactor.runSettled({
    action: perform,
    tasks,
    onProgress: (p) => p.succeeded + p.failed === 2 && isThere.add(),
  });
  const finish = () => (writeFileSync(gate, ''), running);
  afterSpec(finish);
  await isThere.count(1);
  await until(() => reactor.statistics().backloggedWorkCount === 0);
  return finish;
}

describe('fork-reactor/status', () => {
  it('gives progress, workers and failures, but no values of tasks', async () => {
    const { reactor, read } = await serve();
    expect((await read()).runs).to.eql([]);
    const finish = await stuckRun(reactor, 'bad luck');
    const report = await until(() => read().then((each) => each.runs[0].workers.length > 0 && each));
    const [{ state, progress, workers, failures }] = report.runs;
    expect(state).to.equal('running');
    expect(progress).to.include({ total: 3, succeeded: 1, failed: 1, failedIndexes: '1' });
    expect(workers[0])
      .to.have.keys('workerId', 'pid', 'index', 'runningMs', 'memoryMb')
      .and.include({ index: 2 });
    expect(workers[0].memoryMb).to.be.within(10, 500);
    expect(report.runs[0].causes).to.eql([{ count: 1, index: 1, text: 'Error: bad luck' }]);
    expect(failures[0].message).to.equal('Task 1 failed: Error: bad luck');
    expect(failures[0].stack).to.include('actions.js');
    expect(JSON.stringify(report)).to.not.include('private-task-value');
    await finish();
    expect((await read()).runs[0]).to.deep.include({ state: 'finished', workers: [] });
  });

  it("gives a run's name, and how much of it is done", async () => {
    const { reactor, read } = await serve();
    await reactor.run({ name: '<b>photos', action: perform, tasks: [[]] });
    expect((await read()).runs[0]).to.include({ name: '<b>photos', share: 1, hindrance: null });
  });

  it('gives the history of a run to a reader that comes late', async () => {
    const { reactor, read } = await serve();
    await reactor.run({ action: perform, tasks: Array(40).fill([['block', 50]]) });
    const [{ history }] = (await read()).runs;
    expect(history.length).to.be.above(2);
    expect([history[0], history.at(-1)[1]]).to.eql([[0, 0], 40]);
  });

  it('is bounded, however many runs and failures there are', async () => {
    const { reactor, read } = await serve();
    for (let count = 0; count < 15; count++) await reactor.run({ action: perform, tasks: [] });
    await reactor.runSettled({
      action: (n) => n % 2 && Promise.reject(new Error('x'.repeat(9000))),
      tasks: range(2000),
    });
    const { runs } = await read();
    expect([runs.length, runs.at(-1).failures.length, runs.at(-1).progress.hasMoreFailedIndexes]).to.eql([
      10,
      20,
      true,
    ]);
    expect(JSON.stringify(runs).length).to.be.below(120_000);
  });

  it('is read-only, and never cached', async () => {
    const { url } = await serve();
    expect(url).to.match(/^http:\/\/127\.0\.0\.1:\d+\/$/);
    for (const [method, path, status, type] of [
      ['GET', '?x=1', 200, 'text/html'],
      ['HEAD', 'status.json', 200, 'application/json'],
      ['POST', 'status.json', 405, 'text/plain'],
      ['GET', 'other/', 404, 'text/plain'],
      ['GET', '%zz', 404, 'text/plain'],
    ]) {
      const answer = await ask(url + path, { method });
      expect([answer.status, answer.body === '']).to.eql([status, method === 'HEAD']);
      expect(answer.headers).to.include({
        'content-type': `${type}; charset=utf-8`,
        'cache-control': 'no-store',
      });
    }
  });

  it('refuses a foreign Host header', async () => {
    const { url } = await serve();
    const statusFor = async (host) => (await ask(url, { headers: { host } })).status;
    expect(
      await Promise.all(['example.com', '127.0.0.1.example.com', 'localhost:8000'].map(statusFor)),
    ).to.eql([403, 403, 200]);
  });

  it('is kept alive neither by itself nor by a client that hangs or drops', async () => {
    const program = script(`import { serveStatus } from 'fork-reactor/status';
      console.log((await serveStatus(new Reactor())).url);
      process.stdin.resume();`);
    const [url, port] = await program.printed(/http.*:(\d+)\//);
    const [hanging, dropping, deaf] = range(3).map(() =>
      connect(Number(port), '127.0.0.1').on('error', () => {}),
    );
    afterSpec(() => [hanging, deaf].forEach((socket) => socket.destroy()));
    deaf.pause().write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(5000));
    hanging.write('GET / HT');
    dropping.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n', () => dropping.resetAndDestroy());
    expect((await ask(url)).status).to.equal(200);
    program.child.stdin.end();
    expect(await program.done).to.include({ code: 0, stderr: '' });
  });

  describe('the page', () => {
    let executablePath;
    before(function () {
      executablePath = requireProgram(this, 'chromium');
    });

    it('updates itself under a prefix, keeps text as text, and says when the job has ended or is gone', async () => {
      const reactor = new Reactor({ parallelism: 2 });
      const handle = statusHandler(reactor);
      const server = createServer((req, res) =>
        req.url.startsWith('/jobs/a/') ? handle(req, res) : res.writeHead(404).end(),
      );
      await once(server.listen(0, '127.0.0.1'), 'listening');
      const stopServer = () => server.close().closeAllConnections();
      afterSpec(stopServer);
      const browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
      afterSpec(() => browser.close().then(() => until(() => childrenOf(process.pid).length === 0)));
      const page = await browser.newPage();
      const errors = [];
      page.on('pageerror', (error) => errors.push(error));
      await page.goto(`http://127.0.0.1:${server.address().port}/jobs/a/`);
      await page.getByText('No run has started yet').waitFor();

      const markup = '<img src=x onerror="document.title=1"></script>';
      const finish = await stuckRun(reactor, markup);
      await page.getByText('2 of 3 done · 1 failed').waitFor();
      await page.getByRole('cell', { name: '#2' }).waitFor();
      expect(await page.locator('summary').textContent()).to.include(markup);
      expect(await page.locator('img').count()).to.equal(0);
      expect(await page.locator('polyline').getAttribute('points')).to.match(/^0,\d+/);

      server.removeAllListeners('request').on('request', (req) => req.destroy());
      await page.getByText('The job cannot be reached').waitFor();
      server.removeAllListeners('request').on('request', handle);
      await page.getByRole('cell', { name: /^\d+ MB$/ }).waitFor();
      await page.getByRole('cell', { name: markup }).waitFor();
      await finish();
      await page.getByText('The job has ended.').waitFor();
      await page.getByText(/^#2\s\(/).waitFor();

      await reactor.pause();
      const paused = reactor.run({ action: perform, tasks: [[]] });
      await page.getByText('Paused. No task starts').waitFor();
      reactor.resume();
      await paused;
      expect(errors).to.eql([]);
    });
  });
});
