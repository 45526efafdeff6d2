import { checkOptions } from '../support/check.js';
import { locationRules, type QueueLocation, REQUIRED } from './options.js';
import { Links, toQueueAddress } from './redis/links.js';

const TIMEOUT_MS = 10_000;

export type QueueStatisticsOptions = QueueLocation;

export interface QueueStatistics {
  /** Includes the tasks of an array or a `total` that their run has not pulled yet. A paused run has none. */
  waitingTaskCount: number;
  runningTaskCount: number;
  /** A host that is closing is not counted. */
  hostCount: number;
}

/**
 * Counts the tasks of all clients of a queue, and its hosts, as they said within the last half second.
 * It connects for the one question, and rejects with a `WorkerStartError` if Redis does not answer in 10 s.
 *
 * @example
 * import { queueStatistics } from 'fork-reactor/bullmq';
 *
 * const connection = { url: process.env.REDIS_URL };
 * const { waitingTaskCount, runningTaskCount } = await queueStatistics({ connection, queue: 'jobs' });
 * const wantedHosts = Math.min(20, Math.ceil((waitingTaskCount + runningTaskCount) / 1000));
 */
export async function queueStatistics(options: QueueStatisticsOptions): Promise<QueueStatistics> {
  checkOptions('queueStatistics', options, locationRules, REQUIRED);
  const links = new Links(toQueueAddress(options));
  let counts: number[] = [];
  try {
    await links.reach(TIMEOUT_MS, async () => {
      counts = await links.control.run('statistics', [links.keys.hosts, links.keys.runs]);
    });
  } finally {
    await links.close();
  }
  const [waitingTaskCount = 0, runningTaskCount = 0, hostCount = 0] = counts.map(Number);
  return { waitingTaskCount, runningTaskCount, hostCount };
}
