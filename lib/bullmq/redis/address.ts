import type { ClusterOptions, RedisOptions } from 'ioredis';

export interface Endpoint {
  host: string;
  port: number;
}

export interface Address {
  url: string | undefined;
  options: RedisOptions;
  /** Set if the user gave an ioredis `Cluster`. Any other address shows only later whether it leads to a cluster. */
  cluster?: { nodes: Endpoint[]; natMap: ClusterOptions['natMap'] };
  /** A sentence for errors, if the address is probably not the one that was meant. Otherwise empty. */
  hint: string;
}

/** All connections have these, since the library and BullMQ read replies only in their usual shapes. */
export const PLAIN_REPLIES = { replyMapping: 'legacy', stringNumbers: false, monitor: false } as const;

interface ClusterClient {
  startupNodes: (string | number | RedisOptions)[];
  options: ClusterOptions;
}

/** Never repeats the value in an error, since it may hold a password. */
export function toAddress(connection: object | string): Address {
  const given = typeof connection === 'string' ? { url: connection } : connection;
  if (Reflect.get(given, 'isCluster')) return clusterAddress(given as ClusterClient);
  const isClient = 'duplicate' in given && 'options' in given;
  const { url, ...options } = (isClient ? given.options : given) as RedisOptions & { url?: string };
  if (url !== undefined && !isRedisUrl(url)) {
    throw new TypeError(
      '"connection" has a URL that is not of the form redis://[user:password@]host[:port][/db].',
    );
  }
  if (!/^\d*$/.test(String(options.db ?? '')))
    throw new TypeError('"connection" has a "db" that is not a whole number from 0 up.');
  if (options.keyPrefix) {
    throw new TypeError(
      '"connection" cannot have a keyPrefix, since BullMQ does not work with one. ' +
        'Give the option "prefix" to the pool and to every host instead.',
    );
  }
  const isUnset =
    'url' in given &&
    url === undefined &&
    !(options.host ?? options.port ?? options.path ?? options.sentinels);
  const hint =
    ' The "url" of "connection" is undefined, so localhost was used. Is an environment variable unset?';
  return { url, options, hint: isUnset ? hint : '' };
}

/** ioredis lets a URL's query win over the options that come with it, so those that must hold are taken out. */
export function withoutOptions(url: string, names: readonly string[]): string {
  const parsed = new URL(url);
  const present = names.filter((name) => parsed.searchParams.has(name));
  for (const name of present) parsed.searchParams.delete(name);
  return present.length > 0 ? parsed.href : url;
}

/** ioredis would take a path that is no number for database 0. */
function isRedisUrl(url: string): boolean {
  return /^rediss?:\/\//.test(url) && URL.canParse(url) && /^(\/\d*)?\/?$/.test(new URL(url).pathname);
}

function clusterAddress({ startupNodes, options }: ClusterClient): Address {
  const nodes = startupNodes.map(nodeOptions);
  const endpoints = nodes.map(({ host, port }) => ({
    host: host || '127.0.0.1',
    port: Number(port || 6379),
  }));
  const { keyPrefix = options.redisOptions?.keyPrefix, natMap, redisOptions } = options;
  const address = toAddress({ ...redisOptions, ...nodes[0], ...endpoints[0], keyPrefix });
  return { ...address, cluster: { nodes: endpoints, natMap } };
}

/** ioredis takes a node as options, as a port, as `host:port` or as a URL. */
function nodeOptions(node: string | number | RedisOptions): RedisOptions {
  if (typeof node === 'object') return node;
  if (/^\d+$/.test(String(node))) return { port: Number(node) };
  const url = new URL(String(node).includes('://') ? String(node) : `redis://${node}`);
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port),
    ...(url.username && { username: decodeURIComponent(url.username) }),
    ...(url.password && { password: decodeURIComponent(url.password) }),
  };
}
