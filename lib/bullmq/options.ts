import { types } from 'node:util';
import { toActionRef } from '../action.js';
import type { ActionRef } from '../protocol/messages.js';
import { isObject, type Rule } from '../support/check.js';

/** What the client and its hosts must agree on. */
export interface QueueOptions {
  /** ioredis options such as `{ host, port, password }` or `{ url }`, a `redis://` URL, or a client to copy them from. */
  connection: object | string;
  /** The name of a BullMQ queue that serves nothing else. */
  queue: string;
  /** The actions that may run, by name: `import * as actions from './actions.js'`. */
  actions: object;
}

export const queueRules: Record<keyof QueueOptions, Rule> = {
  connection: {
    expected: 'ioredis options such as { host, port }, or a redis:// URL',
    // A refusal would print the text, password and all, so `toAddress` looks at it.
    accepts: (value) => isObject(value) || typeof value === 'string',
  },
  queue: {
    expected: 'a name without ":"',
    accepts: (value) => typeof value === 'string' && /^[^:]+$/.test(value),
  },
  actions: { expected: 'an object of actions, such as `import * as actions`', accepts: isObject },
};

export const REQUIRED = Object.keys(queueRules);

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
