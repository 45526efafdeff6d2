export { type Host, type HostOptions, startHost } from './host/host.js';
export { BullMQPool, type BullMQPoolOptions } from './client/pool.js';
