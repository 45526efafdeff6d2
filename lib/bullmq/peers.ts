import { createRequire } from 'node:module';
import type * as BullMQ from 'bullmq';
import type * as IORedis from 'ioredis';

const require = createRequire(import.meta.url);

function load(name: string): unknown {
  try {
    require.resolve(name);
  } catch (cause) {
    const message = `fork-reactor/bullmq needs the package "${name}". Install both of its peers: npm install bullmq@6 ioredis`;
    throw new Error(message, { cause });
  }
  return require(name);
}

export const bullmq = load('bullmq') as typeof BullMQ;
export const ioredis = load('ioredis') as typeof IORedis;
