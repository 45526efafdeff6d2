import { debuglog } from 'node:util';

/** Prints only under `NODE_DEBUG=fork-reactor`. */
export const debug = debuglog('fork-reactor');
