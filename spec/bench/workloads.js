const identity = (n) => n;

/**
 * `count` is how many tasks are timed. Pools that send a message for each task get `fewCount`, so that
 * every contestant runs for about as long; what is compared is tasks a second.
 * `chunk` is how many tasks tinypool gets in one call when it is chunked by hand.
 * `comparedWith` is what its target compares it with, if that is not the fastest rival.
 */
export const workloads = {
  numbers: {
    title: '`x + 5` on numbers',
    fn: 'add5',
    task: identity,
    count: 2e6,
    fewCount: 25_000,
    chunk: 1000,
  },
  strings: {
    title: 'short strings',
    fn: 'shout',
    task: (n) => `the item ${n}`,
    count: 1e6,
    fewCount: 25_000,
    chunk: 1000,
  },
  objects: {
    title: 'small objects',
    fn: 'retag',
    task: (id) => ({ id, name: `item ${id}`, tags: ['new', 'blue', 'small'] }),
    count: 500_000,
    fewCount: 25_000,
    chunk: 1000,
  },
  short: {
    title: '0.1 ms of CPU',
    fn: 'hashShort',
    task: identity,
    count: 25_000,
    fewCount: 12_000,
    chunk: 100,
    comparedWith: 'ceiling',
  },
  long: { title: '10 ms of CPU', fn: 'hashLong', task: identity, count: 400, comparedWith: 'ceiling' },
  buffers: {
    title: '1 MB buffers echoed',
    fn: 'echo',
    task: (n) => Buffer.alloc(1e6, n),
    count: 400,
    isBinary: true,
  },
  calls: {
    title: 'one call at a time',
    fn: 'add5',
    task: identity,
    count: 10_000,
    isSerial: true,
  },
  skewed: {
    title: '5,000 instant tasks, then eight of 500 ms',
    fn: 'spin',
    task: (n) => (n < 5000 ? 0 : 500),
    count: 5008,
    idealMs: 2000,
    comparedWith: 'ideal',
  },
};

/** Used only for the figures beside the table. */
export const sideWorkloads = {
  table: {
    fn: 'echo',
    task: (n) =>
      Array.from({ length: 20_000 }, (_, id) => ({ id, name: `item ${id + n}`, tags: ['new', 'blue'] })),
    count: 24,
  },
};
