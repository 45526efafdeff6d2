export { type Host, type HostOptions, startHost } from './host.js';
export { BullMQPool, type BullMQPoolOptions } from './pool.js';
