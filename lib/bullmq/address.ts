import type { RedisOptions } from 'ioredis';

export interface Address {
  url: string | undefined;
  options: RedisOptions;
  /** A sentence for errors, if the address is probably not the one that was meant. Otherwise empty. */
  doubt: string;
}

/** Never repeats the value in an error, since it may hold a password. */
export function toAddress(connection: object | string): Address {
  const given = typeof connection === 'string' ? { url: connection } : connection;
  if (Reflect.get(given, 'isCluster'))
    throw new TypeError('"connection" cannot be a Redis Cluster. Use one server.');
  const { url, ...options } = (
    'duplicate' in given && 'options' in given ? given.options : given
  ) as RedisOptions & {
    url?: string;
  };
  if (url !== undefined && !(/^rediss?:\/\//.test(url) && URL.canParse(url))) {
    throw new TypeError(
      '"connection" has a URL that is not of the form redis://[user:password@]host[:port][/db].',
    );
  }
  if (options.keyPrefix)
    throw new TypeError('"connection" cannot have a keyPrefix. Put it in the name of the queue.');
  const isUnset =
    'url' in given &&
    url === undefined &&
    !(options.host ?? options.port ?? options.path ?? options.sentinels);
  const doubt =
    ' The "url" of "connection" is undefined, so localhost was used. Is an environment variable unset?';
  return { url, options, doubt: isUnset ? doubt : '' };
}
