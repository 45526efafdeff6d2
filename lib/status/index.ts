import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Statistics } from '../executor/executor.js';
import { RUN_LOG, type RunSnapshot, type WatchedReactor } from '../run/run-log.js';
import { checkOptions, describeValue, rules } from '../support/check.js';
import { PAGE, PAGE_POLICY } from './page.js';
import { clipIndexes } from './text.js';

export interface StatusOptions {
  /** @defaultValue 0, for any free port */
  port?: number | undefined;
  /** The address to listen on. Whoever can reach it can read error messages and stacks. @defaultValue '127.0.0.1' */
  host?: string | undefined;
}

export interface StatusServer {
  /** The page's address, ending in a slash. */
  url: string;
  close(): Promise<void>;
}

export type StatusHandler = (request: IncomingMessage, response: ServerResponse) => void;

const STALL_MS = 2000;
const LOOPBACK_NAME = /^(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/i;

function answer(response: ServerResponse, status: number, body: string, type = 'text/plain'): void {
  response.writeHead(status, {
    'Content-Type': `${type}; charset=utf-8`,
    'Content-Length': Buffer.byteLength(body),
    'Cache-Control': 'no-store',
    'Content-Security-Policy': PAGE_POLICY,
    'X-Content-Type-Options': 'nosniff',
    ...(status === 405 && { Allow: 'GET, HEAD' }),
  });
  response.end(response.req.method === 'HEAD' ? undefined : body);
}

/** `prefix` matches what comes before the page's slash. */
function createHandler(reactor: WatchedReactor, prefix: RegExp): StatusHandler {
  const log = (Object(reactor) as Partial<WatchedReactor>)[RUN_LOG];
  if (!log) throw new TypeError(`"reactor" must be a Reactor, not ${describeValue(reactor)}.`);
  return ({ method, url = '' }, response) => {
    if (method !== 'GET' && method !== 'HEAD')
      return answer(response, 405, 'Only GET and HEAD are allowed.\n');
    const path = url.replace(/\?.*/s, '').replace(prefix, '');
    if (path === '/') return answer(response, 200, PAGE, 'text/html');
    if (path !== '/status.json') return answer(response, 404, 'Not found.\n');
    answer(
      response,
      200,
      JSON.stringify(toReport(log.snapshots(), reactor.statistics())),
      'application/json',
    );
  };
}

/** A handler for your own server, under any prefix: `…/` is the page, and `…/status.json` its data. */
export function statusHandler(reactor: WatchedReactor): StatusHandler {
  return createHandler(reactor, /^.*(?=\/)/s);
}

/** Serves the status of the reactor's runs, read-only. The server does not keep the program alive. */
export async function serveStatus(
  reactor: WatchedReactor,
  options: StatusOptions = {},
): Promise<StatusServer> {
  const handle = createHandler(reactor, /^/);
  checkOptions('serveStatus', options, { port: rules.port, host: rules.text });
  const server = createServer().unref();
  server.on('connection', (socket) => socket.unref());
  // A write that a client does not read would keep the program alive, unref'd or not.
  server.setTimeout(STALL_MS);
  await once(server.listen(options.port ?? 0, options.host ?? '127.0.0.1'), 'listening');
  // A connection that cannot be accepted is no reason to end the job.
  server.on('error', () => undefined);

  const { address, port } = server.address() as AddressInfo;
  const name = address.includes(':') ? `[${address}]` : address;
  server.on('request', (request, response) => {
    response.setHeader('Connection', 'close');
    // Without a check of `Host`, any web page could read the status by pointing a name of its own at the loopback address.
    const isForeign = LOOPBACK_NAME.test(name) && !LOOPBACK_NAME.test(request.headers.host ?? '');
    if (isForeign) answer(response, 403, `Use http://${name}:${port}/ to reach this page.\n`);
    else handle(request, response);
  });
  return {
    url: `http://${name}:${port}/`,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}

/** The body of `status.json`. It is built field by field, so that no task's value can slip in. */
function toReport(snapshots: RunSnapshot[], statistics: Statistics): object {
  const runs = snapshots.map(
    ({ id, name, state, progress, share, bottleneck, workers, failures, causes, history }) => {
      const indexes = clipIndexes(progress.failedIndexes, 4000);
      return {
        id,
        name: name ?? null,
        state,
        share: share ?? null,
        hindrance: bottleneck ?? null,
        progress: {
          ...progress,
          total: progress.total ?? null,
          etaMs: progress.etaMs ?? null,
          failedIndexes: indexes.text,
          hasMoreFailedIndexes: !indexes.isWhole,
        },
        workers: workers.map(({ workerId, pid, host, index, runningMs, memoryMb }) => ({
          workerId,
          pid,
          host,
          index,
          runningMs,
          memoryMb: memoryMb ?? null,
        })),
        failures,
        causes: causes.map(({ text, count, index }) => ({ text, count, index })),
        history,
      };
    },
  );
  return { statistics, runs };
}
