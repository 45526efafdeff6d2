export { BullMQPool, type BullMQPoolOptions } from './client/pool.js';
export { type Host, type HostCloseOptions, type HostOptions, startHost } from './host/host.js';
export { type QueueStatistics, queueStatistics, type QueueStatisticsOptions } from './statistics.js';
