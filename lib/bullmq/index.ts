// This folder runs tasks on other machines, through Redis. `wire.ts` follows a batch there and back.
//
// - The *client* is the program with the run, and a *host* runs its batches on a local executor.
// - A *claim* is a host's sole right to run one batch, and to report on it.
// - A *beat* is the heartbeat by which each side shows that it is alive, and a *link* is one connection to Redis.
// - An *adapter* talks to a client or host of one version of the wire.

export { BullMQPool, type BullMQPoolOptions } from './client/pool.js';
export { type Host, type HostCloseOptions, type HostOptions, startHost } from './host/host.js';
export { type QueueStatistics, queueStatistics, type QueueStatisticsOptions } from './statistics.js';
