/** A client of the hosts in remote-host.js: ours, or plain BullMQ with a job for each task or each thousand. */
export async function open(name, { kind, connection }) {
  if (kind) {
    const size = kind === 'chunked' ? 1000 : 1;
    const { Queue, QueueEvents } = await import('bullmq');
    // A missed event would hang the benchmark. With `$` for its start, the reader can begin after the first jobs have ended.
    const [queue, events] = [
      new Queue('plain', { connection, streams: { events: { maxLen: 100_000 } } }),
      new QueueEvents('plain', { connection, lastEventId: `${Date.now()}-0` }),
    ];
    await events.waitUntilReady();
    async function map(tasks) {
      const results = new Array(tasks.length);
      let left = tasks.length;
      const done = new Promise((resolve) => {
        events.removeAllListeners('completed').on('completed', ({ returnvalue: [index, values] }) => {
          values.forEach((value, i) => (results[index + i] = value));
          if ((left -= values.length) === 0) resolve(results);
        });
      });
      const jobs = Array.from({ length: Math.ceil(tasks.length / size) }, (_, n) => ({
        name,
        data: [n * size, tasks.slice(n * size, (n + 1) * size)],
        opts: { removeOnComplete: true },
      }));
      for (let at = 0; at < jobs.length; at += 1000) await queue.addBulk(jobs.slice(at, at + 1000));
      return done;
    }
    return { map, close: () => Promise.all([queue.close(), events.close()]) };
  }
  const [{ Reactor }, { BullMQPool }, actions] = await Promise.all(
    ['fork-reactor', 'fork-reactor/bullmq', './actions.js'].map((module) => import(module)),
  );
  const pool = new BullMQPool({ connection, queue: 'bench', actions });
  return {
    map: (tasks) => new Reactor({ pool }).run({ action: actions[name], tasks }),
    close: () => pool.quit(),
  };
}
