import { setImmediate as turn } from 'node:timers/promises';
import { ByteWriter } from '../../lib/codec/byte-writer.js';
import { readValue } from '../../lib/codec/read-value.js';
import { encodeThrown } from '../../lib/codec/thrown.js';
import { BatchAccount } from '../../lib/executor/batch-account.js';
import { Quota } from '../../lib/executor/quota.js';
import { unclonable } from '../../lib/executor/task-error.js';
import { withFormats } from '../../lib/formats/formatted-action.js';
import { Results, ResultsWriter } from '../../lib/protocol/results.js';
import { TaskCaller } from '../../lib/protocol/task-caller.js';
import { appendRange, eachTaskOf } from '../../lib/protocol/tasks.js';
import { planJob } from '../../lib/run/job/plan.js';
import { Run } from '../../lib/run/run.js';
import { Collector } from '../../lib/run/store/collector.js';
import { OutcomeStream } from '../../lib/run/store/outcome-stream.js';
import { ValueStore } from '../../lib/run/store/value-store.js';
import { MAX_REUSED_BYTES } from '../../lib/support/buffer-pool.js';
import { CallSite } from '../../lib/support/call-site.js';
import { createTotalStore } from '../../lib/totals.js';
import { afterSpec } from './hooks.js';
import { SteppedClock } from './stepped.js';

export { turn };

/** Lets the event loop turn until `isDone`, and throws where the real thing would hang. */
export async function turnUntil(isDone) {
  for (const deadline = Date.now() + 20_000; !isDone(); await turn())
    if (Date.now() > deadline) throw new Error(`hangs before ${isDone}`);
}

/** Whether a promise is still pending after all that is under way in memory has happened. */
export const isPending = (promise) =>
  Promise.race([Promise.allSettled([promise]).then(() => false), turn().then(() => turn(true))]);

/** A session without workers. Its tasks wait until a spec finishes them, which calls the job's action in this process. */
class SteppedSession {
  /** By index. */
  waiting = new Map();
  /** The indexes of all attempts. */
  submitted = [];
  heldAfter = Infinity;
  isPaused = false;
  isClosed = false;
  /** A spec puts a promise here to make `close` wait, or in `pausing` for `pause`. */
  closing;

  constructor(spec, listener, { parallelism = 2, room = 100, pausing, actionName = 'default' }) {
    Object.assign(this, { spec, listener, parallelism, room, pausing, actionName: async () => actionName });
    const action = {
      call: spec.fn ?? ((task) => task),
      shared: readValue(spec.shared),
      fold: spec.fold && { ...spec.fold, add: spec.fold.fn },
    };
    this.action = spec.formats ? withFormats(action, spec.formats) : action;
  }

  get demand() {
    return this.room - this.waiting.size;
  }

  submit(groups) {
    if (this.isClosed || groups.length === 0) throw new Error('a needless or late submit');
    for (const task of eachTaskOf(groups)) {
      this.waiting.set(task.index, task);
      this.submitted.push(task.index);
    }
  }

  holdAfter = (position) => void (this.heldAfter = position);
  activity = () => [...this.waiting.values()].map((task, place) => ({ workerId: place + 1, task }));
  pause = async () => ((this.isPaused = true), this.pausing);
  resume = () => void (this.isPaused = false);

  close() {
    if (this.isClosed) throw new Error('closed twice');
    this.isClosed = true;
    return Promise.resolve(this.closing);
  }

  /** Runs these tasks, or all that wait, and reports them as one group. */
  finish(...indexes) {
    for (const index of indexes.length > 0 ? indexes : [...this.waiting.keys()]) this.finishBatch(index);
    this.listener.progressed();
  }

  fail(index, failure = { kind: 'threw', thrown: encodeThrown(new Error('no')) }) {
    this.listener.failed(this.take(index), failure);
    this.listener.progressed();
  }

  take(index) {
    const task = this.waiting.get(index);
    if (!this.waiting.delete(index)) throw new Error(`task ${index} is not waiting`);
    return task;
  }

  /** Runs these tasks as one batch, and reports those that succeed one after the other as one range. */
  finishBatch(...indexes) {
    const [ranges, columns] = [[], this.spec.columns()];
    for (const index of indexes) appendRange(ranges, this.take(index));
    const account = new BatchAccount(ranges);
    const writer = new ResultsWriter();
    const send = () => {
      const results = caller.fold?.count ? caller.takeTotal() : writer.count > 0 && writer.take();
      if (!results) return;
      const frame = Buffer.concat([Buffer.alloc(3), results.encode()]);
      const onRange = (tasks, results) => this.listener.completed(tasks, results, 7);
      account.complete(Results.decode(frame, undefined, 3), onRange);
      if (results.size <= MAX_REUSED_BYTES) frame.fill(255);
    };
    const fail = ({ index }, failure) => (
      send(),
      this.listener.failed(account.fail(index, failure), failure)
    );
    const caller = new TaskCaller(this.action, { ranges, columns }, 1, {
      returned(result) {
        const out = new ByteWriter(64);
        const sums = result.encode(out);
        if (!writer.accepts(sums)) send();
        writer.append(out.bytes, out.start, out.end, sums);
      },
      threw: (task, error) => fail(task, { kind: 'threw', thrown: encodeThrown(error) }),
      unclonable: (task, what, error) => fail(task, unclonable(what, error)),
      folded: () => {},
      warn: (warning) => this.spec.warn(warning),
    });
    for (const tasks of ranges) {
      for (const task of eachTaskOf([tasks])) caller.call(task);
      if (caller.fold) send();
    }
    send();
  }
}

const SETTINGS = { stopOnError: true, resultTimeoutMs: Infinity, retries: 0, retryDelayMs: 100 };

/** A real run on a stepped session and a stepped clock. `options` holds the reactor's settings and the session's. */
class SteppedRun {
  clock = new SteppedClock();
  quota = new Quota(Infinity);
  isSettled = false;

  constructor(method, job, options = {}) {
    this.quota.setPaused(options.isPaused ?? false);
    const settings = { ...SETTINGS, quota: this.quota, ...options };
    this.plan = planJob(method, { action: (task) => task, ...job }, settings, new CallSite(SteppedRun));
    this.executor = {
      open: (spec, listener) => (this.session = new SteppedSession(spec, listener, options)),
    };
  }

  start(store) {
    this.run = new Run(this.plan, this.executor, (this.store = store), this.clock);
    this.ended = this.run.execute().finally(() => (this.isSettled = true));
    this.ended.catch(() => {});
    afterSpec(async () => {
      this.run.stop('the spec is over');
      await turnUntil(() => (this.clock.advance(1000), this.isSettled));
      if (this.clock.timers.size > 0) throw new Error('the run has left a timer');
    });
    return this;
  }

  /** Waits until this many attempts have been submitted, or the run has ended. */
  async pulled(count = 1) {
    await turnUntil(() => this.session.submitted.length >= count || this.isSettled);
    return this;
  }

  /** Finishes tasks one by one until the run has ended. */
  async drain() {
    await turnUntil(() => {
      const { session } = this;
      while (!session.isClosed && session.waiting.size > 0)
        session.finish(session.waiting.keys().next().value);
      return this.isSettled;
    });
    await this.ended;
    if (this.target) return this.target.total;
    const { succeeded, failed, restored } = this.run.counter.progress();
    return this.plan.output
      ? { succeeded, failed, restored, written: this.store.written }
      : this.collector?.results();
  }
}

export function stepRun(job, options) {
  const stepped = new SteppedRun('runSettled', job, options);
  stepped.collector = new Collector(stepped.plan.source, true);
  return stepped.start(new ValueStore(stepped.plan, stepped.collector));
}

/** Its run starts with the first read of `outcomes`. */
export function stepStream({ gives = 'outcomes', ...job }, options) {
  const stepped = new SteppedRun('stream', job, options);
  const start = () => stepped.start(new ValueStore(stepped.plan, stream));
  const stream = new OutcomeStream(stepped.plan, { gives, isOrdered: job.ordered ?? true, start });
  return Object.assign(stepped, { outcomes: stream.iterator() });
}

export function stepWrite(job, options) {
  const stepped = new SteppedRun('write', job, options);
  return stepped.start(stepped.plan.output.createStore(stepped.plan, stepped.clock));
}

export function stepReduce(job, options) {
  const stepped = new SteppedRun('reduce', job, options);
  const { store, target } = createTotalStore(stepped.plan, stepped.clock);
  return Object.assign(stepped, { target }).start(store);
}

/** An endless source that counts its pulls. */
export function counting(produce = (index) => index) {
  const source = { pulled: 0, isClosed: false };
  source.tasks = (function* () {
    try {
      for (;;) yield produce(source.pulled++);
    } finally {
      source.isClosed = true;
    }
  })();
  return source;
}

/** A promise with its `resolve` and `reject` on it. */
export function deferred() {
  let ends;
  return Object.assign(new Promise((resolve, reject) => (ends = { resolve, reject })), ends);
}
