import type { RedisKeys } from './keys.js';

// What Redis's error replies mean. From within a script, the code can stand anywhere in the text.

function replyMatching(pattern: RegExp): (error: unknown) => boolean {
  return (error) => error instanceof Error && pattern.test(error.message);
}

/** The server is a replica now, or has given the queue's slot to another node. A new connection may reach the right one. */
export const isWrongServer = replyMatching(
  /\b(READONLY|UNBLOCKED|MASTERDOWN)\b|^MOVED |WAIT cannot be used with/,
);

/** A cluster answers ASK or TRYAGAIN while the queue's keys are on their way to another node. */
const isUnready = replyMatching(
  /\b(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|NOREPLICAS|MISCONF)\b|^ASK |max number of clients/,
);

export const meansTryLater = (error: unknown): boolean => isWrongServer(error) || isUnready(error);
export const isOutOfMemory = replyMatching(/\bOOM\b/);
export const isForbidden = replyMatching(/\bNOPERM\b|ACL failure|user executing the script/);
const isTooLong = replyMatching(/invalid bulk length/);
const isCrossSlot = replyMatching(/\bCROSSSLOT\b/);

export const MEMORY_REMEDY = 'Raise "maxmemory" in Redis, or make the values smaller.';
export const BUFFER_REMEDY =
  'It does so when a client is over "client-output-buffer-limit", "client-query-buffer-limit" or "maxmemory-clients". ' +
  'Allow each connection 4 MB or more, and upgrade any older host or client, since those send values whole.';

export function remedyFor(error: unknown, keys: RedisKeys): string {
  if (isOutOfMemory(error)) return ` ${MEMORY_REMEDY}`;
  if (isTooLong(error)) return ' Raise "proto-max-bulk-len" in Redis.';
  if (isCrossSlot(error))
    return ' Put the name of the queue in braces, as in "{jobs}", on the client and on every host.';
  return isForbidden(error)
    ? ` Its user needs these permissions: +@all -@dangerous +info ${keys.accessRules}`
    : '';
}
