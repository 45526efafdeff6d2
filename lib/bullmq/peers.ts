import type * as BullMQ from 'bullmq';
import type * as IORedis from 'ioredis';
import { requireHere } from '../support/paths.js';

function load(name: string): unknown {
  try {
    requireHere.resolve(name);
  } catch (cause) {
    const message = `fork-reactor/bullmq needs the package "${name}". Install both of its peers: npm install bullmq@6 ioredis`;
    throw new Error(message, { cause });
  }
  return requireHere(name);
}

export const bullmq = load('bullmq') as typeof BullMQ;
export const ioredis = load('ioredis') as typeof IORedis;
