import { types } from 'node:util';
import { toActionRef } from '../action.js';
import type { ActionRef } from '../protocol/messages.js';
import { isObject, type Rule, rules } from '../support/check.js';

// Users' programs load these types, also without ioredis installed, so nothing here may mention it.

/** Which queue, on which Redis. */
export interface QueueLocation {
  /**
   * ioredis options such as `{ host, port, password }` or `{ url }`, a `redis://` URL, or an ioredis client or `Cluster`
   * to copy them from. For a Redis Cluster, the address of any node will do.
   */
  connection: object | string;
  /** The name of a BullMQ queue that serves nothing else. */
  queue: string;
  /** The first part of every key, as in BullMQ. @defaultValue `bull` for BullMQ's keys, and none for the others */
  prefix?: string | undefined;
}

/** What the client and its hosts must agree on. */
export interface QueueOptions extends QueueLocation {
  /** The actions that may run, by name: `import * as actions from './actions.js'`. */
  actions: object;
}

export const locationRules: Record<keyof QueueLocation, Rule> = {
  connection: {
    expected: 'ioredis options such as { host, port }, or a redis:// URL',
    // Any text passes here, since a refusal would print it with its password. `toAddress` checks it instead.
    accepts: (value) => isObject(value) || typeof value === 'string',
  },
  queue: {
    expected: 'a name without ":"',
    accepts: (value) => typeof value === 'string' && /^[^:]+$/.test(value),
  },
  prefix: rules.text,
};

export const queueRules: Record<keyof QueueOptions, Rule> = {
  ...locationRules,
  actions: { expected: 'an object of actions, such as `import * as actions`', accepts: isObject },
};

export const REQUIRED = ['connection', 'queue', 'actions'];

/** The members of `actions` that are actions. A module can export other things too. */
export function listActions(actions: object): Map<string, ActionRef> {
  const listed = new Map<string, ActionRef>();
  for (const [name, value] of Object.entries(actions)) {
    const isConstant = typeof value !== 'function' && types.isModuleNamespaceObject(actions);
    try {
      if (name !== 'setup' && name !== 'teardown' && !isConstant) listed.set(name, toActionRef(value));
    } catch {
      // Not an action.
    }
  }
  if (listed.size === 0)
    throw new TypeError('"actions" holds no action. Pass `import * as actions` of their module.');
  return listed;
}
