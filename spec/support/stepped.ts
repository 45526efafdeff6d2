import { encodeThrown } from '../../lib/codec/thrown.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { Quota } from '../../lib/executor/quota.js';
import { LocalExecutor } from '../../lib/local/executor.js';
import { ActionSpec } from '../../lib/local/lane/action-spec.js';
import { SharedValues } from '../../lib/local/lane/shared-values.js';
import { decodeBatch } from '../../lib/protocol/batch.js';
import { eachTaskOf, nextAttemptOf } from '../../lib/protocol/tasks.js';
import { rangeOf, resultsOf } from './tasks.js';

export class SteppedClock {
  time = 0;
  timers = new Set();
  now = () => this.time;

  after(ms, callback) {
    const timer = { at: this.time + Math.max(1, ms), callback };
    this.timers.add(timer);
    return () => this.timers.delete(timer);
  }

  every(ms, callback) {
    let cancel;
    const wait = () => (cancel = this.after(ms, () => (wait(), callback())));
    wait();
    return () => cancel();
  }

  /** Time passes, and the timers fire only afterwards. */
  block(ms) {
    this.time += ms;
    this.advance(0);
  }

  advance(ms) {
    const end = this.time + ms;
    for (;;) {
      const [next] = [...this.timers].sort((a, b) => a.at - b.at);
      if (!next || next.at > end) break;
      this.timers.delete(next);
      this.time = Math.max(this.time, next.at);
      next.callback();
    }
    this.time = end;
  }
}

/** A worker in memory. It does one thing for each `step`, and the parent hears of it only on `deliver`. */
class SteppedWorker {
  /** The commands that it has yet to obey, and all that it was ever sent. */
  commands = [];
  sent = [];
  unheard = [(listener) => listener.reported({ type: 'ready' })];
  batch;
  running;
  death;
  hasExited = false;
  sizeMb = 10;
  startedCount = 0;
  /** What its `opened` reports say. */
  opened = { answersClose: true };

  constructor(world, id, listener) {
    Object.assign(this, { world, id, listener, pid: 100 + world.workers.length });
  }

  send(command, payload = []) {
    if (command.type === 'batch' && this.batch && !this.death)
      throw new Error('a busy worker was sent a batch');
    this.sent.push(command);
    if (command.type === 'environment') return void (this.environment = command.environment);
    this.commands.push({ ...command, payload: Buffer.concat(payload) });
  }

  memoryUse() {
    return this.death
      ? undefined
      : { residentMb: this.sizeMb, ownMb: this.sizeMb, workerPeakMb: this.peakMb ?? this.sizeMb };
  }

  exactResidentMb() {
    return this.exactMb ?? this.sizeMb;
  }

  catchUp(done) {
    if (this.death) return;
    this.deliver();
    done();
  }

  /** A signal takes a moment, in which the worker may take one more step. */
  kill(takesTrace) {
    this.isDoomed = true;
    this.isAskedWhere = takesTrace;
  }

  /** Has the parent hear these reports now, after those that were on their way. */
  say(...reports) {
    this.#report(...reports);
    this.deliver();
  }

  /** Dies, and has the parent hear of it. */
  end(death) {
    this.die(death);
    this.deliver();
  }

  /** As `end`, before it was ready. */
  failToStart(death) {
    this.unheard = [];
    this.end(death);
  }

  die(death = { exitCode: null, signal: 'SIGKILL' }) {
    if (!this.death && this.running !== undefined) this.world.victims.add(this.running);
    this.death ??= death;
  }

  step({ fails = false } = {}) {
    if (this.death) return;
    this.#act(fails);
    if (this.isDoomed) this.die();
  }

  deliver(count = Infinity) {
    if (this.hasExited) return;
    for (const say of this.unheard.splice(0, count)) say(this.listener);
    this.listener.caughtUp();
    if (!this.death || this.unheard.length > 0) return;
    this.hasExited = true;
    this.listener.exited({ stderr: '', ...this.death });
  }

  #report(...reports) {
    for (const report of reports) this.unheard.push((listener) => listener.reported(report));
  }

  #act(fails) {
    const { world, batch, running: index } = this;
    if (index !== undefined) {
      this.running = undefined;
      world.finished.add(index);
      const bytes = encodeValue(this.result ?? index);
      if (fails)
        this.#report({ type: 'failed', index, fault: { kind: 'threw', thrown: encodeThrown('no') } });
      else this.unheard.push((listener) => listener.completed(resultsOf([bytes])));
      return;
    }
    const command = this.commands.shift();
    if (command?.type === 'sharedPiece') return;
    if (command?.sharedFile && this.cannotMap) this.#report({ type: 'notMapped' });
    else if (command?.type === 'open') this.#report({ type: 'opening' }, { type: 'opened', ...this.opened });
    else if (command?.type === 'close')
      this.#report(...(this.opened.answersClose ? [{ type: 'closed' }] : []));
    else if (command?.type === 'exit') this.die({ exitCode: 0, signal: null });
    else if (command?.type === 'cancel' || command?.type === 'interrupt') batch?.tasks.splice(0);
    else if (command)
      this.batch = {
        tasks: [...eachTaskOf(decodeBatch(command.payload).ranges)],
        at: world.clock.time,
        count: 0,
        ...command,
      };
    else if (batch) this.#advance(batch);
  }

  #advance(batch) {
    const elapsedMs = this.world.clock.time - batch.at;
    if (batch.tasks.length === 0 || this.recycleFor || (batch.count > 0 && elapsedMs > batch.startWithinMs)) {
      this.batch = undefined;
      return this.#report({
        type: 'ended',
        startedCount: batch.count,
        elapsedMs,
        recycleFor: this.recycleFor,
      });
    }
    batch.count++;
    this.startedCount++;
    this.running = batch.tasks.shift().index;
    this.world.started.push(this.running);
    this.unheard.push((listener) => listener.setRunning(true));
  }
}

/** A real executor and dispatcher, on stepped workers and a stepped clock. Task indexes count over all its lanes. */
export class World {
  clock = new SteppedClock();
  workers = [];
  warnings = [];
  warn = ({ message }) => this.warnings.push(message);
  /** What really happened to tasks, and what their lanes were told. */
  started = [];
  finished = new Set();
  victims = new Set();
  outcomes = [];
  /** The memory that the workers have between them, and the kernel's count of kills for it. */
  memoryMb = Infinity;
  oomKills = 0;
  killsWholeGroup = false;
  environment = { folder: '/', variables: {} };
  programEndListeners = new Set();
  /** The last failure of each task, by its index. */
  failures = new Map();
  #nextIndex = 0;

  constructor(size, limits = {}) {
    const launch = (id, listener) =>
      this.workers[this.workers.push(new SteppedWorker(this, id, listener)) - 1];
    this.executor = new LocalExecutor(size, {
      launch,
      sharedValues: new SharedValues((buffers) => this.createSharedFile?.(buffers)),
      clock: this.clock,
      limits: {
        gracePeriodMs: 2000,
        startTimeoutMs: 60_000,
        maxTasksPerWorker: Infinity,
        maxMemoryMb: Infinity,
        ...limits,
      },
      cpuCount: 8,
      environment: () => this.environment,
      memory: () => ({
        leftMb: this.live.reduce((left, worker) => left - (worker.memoryUse()?.ownMb ?? 0), this.memoryMb),
        killCount: this.oomKills,
        killsWholeGroup: this.killsWholeGroup,
      }),
      onProgramEnd: (callback) => {
        this.programEndListeners.add(callback);
        return () => this.programEndListeners.delete(callback);
      },
    });
  }

  get live() {
    return this.workers.filter((worker) => !worker.hasExited);
  }

  /** The worker that is in this task. */
  runnerOf(index) {
    return this.live.find(({ running }) => running === index);
  }

  /** The idle workers, the busy ones and the waiting tasks. */
  get counts() {
    return Object.values(this.executor.statistics());
  }

  /** Opens a run, which closes by itself once its tasks have outcomes, unless it `staysOpen`. */
  run(count, { stopOnError = false, staysOpen = false, ...fields } = {}) {
    const tasks = this.#tasks(count);
    const run = { indexes: [...eachTaskOf(tasks)].map(({ index }) => index), open: count };
    run.close = () => (run.closed ??= session.close().then(() => (run.isClosed = true)));
    const note = ({ index }, kind) => {
      this.outcomes.push([index, kind]);
      if ((--run.open === 0 && !staysOpen) || (stopOnError && kind !== 'ok')) run.close();
    };
    const spec = { ...this.#settings(), ...this.#limits(), unpulledCount: () => 0, ...fields };
    const session = this.executor.open(
      spec,
      this.#listener(run, note, (error) => ((run.error = error), run.close())),
    );
    const retried = new Map();
    run.retry = (index) => {
      const task = retried.get(index) ?? [...eachTaskOf(tasks)].find((each) => each.index === index);
      retried.set(index, nextAttemptOf(task));
      session.submit([retried.get(index)]);
    };
    run.pause = () => (spec.quota.setPaused(true), session.pause());
    run.resume = () => (spec.quota.setPaused(false), session.resume());
    session.submit(tasks);
    return Object.assign(run, { session });
  }

  action(mode, settings = {}) {
    return new ActionSpec({ ...this.#settings(), ...settings }, mode);
  }

  /** Submits a single call, and gives its task's index. */
  call(priority = 0, timeoutMs = Infinity, action = (this.callAction ??= this.action('call'))) {
    const [task] = this.#tasks(1);
    let isRejected = false;
    const note = (_task, kind) => {
      // A promise that `destroy` has rejected does not hear of a result that was on its way.
      if (!isRejected) this.outcomes.push([task.index, kind]);
      isRejected ||= kind === 'AlreadyQuitError';
      cancel();
    };
    const listener = this.#listener({}, note, (error) => note(task, error.name));
    const cancel = this.executor.submitterOf(action, priority)(
      task,
      { ...this.#limits(), timeoutMs },
      listener,
    );
    return task.index;
  }

  /** Submits a batch as a host does. */
  hostedBatch(count, action = this.action('run'), limits = {}) {
    const hosted = { action };
    const note = ({ index }, kind) => this.outcomes.push([index, kind]);
    const listener = this.#listener(hosted, note, (error) => (hosted.error = error));
    hosted.batch = this.executor.runBatch(
      action,
      { ranges: this.#tasks(count), columns: '' },
      { ...this.#limits(), ...limits },
      listener,
    );
    void hosted.batch.done.then(() => (hosted.isDone = true));
    return hosted;
  }

  /** Steps all workers until one is in this task, and gives that one. */
  async reach(index) {
    await this.stepUntil(() => this.runnerOf(index));
    return this.runnerOf(index);
  }

  /** Steps all workers until one has been sent a command of this type and has not obeyed it yet, and gives that one. */
  async untilSent(type) {
    const find = () => this.live.find(({ commands }) => commands.some((command) => command.type === type));
    await this.stepUntil(find);
    return find();
  }

  /** Steps the workers for as long as any of them has something to do. */
  async rest(workers = () => this.live) {
    const isActive = (worker) =>
      worker.batch || worker.isDoomed || worker.death || worker.commands.length + worker.unheard.length > 0;
    do {
      await this.stepUntil(() => !workers().some(isActive), workers);
      await new Promise(setImmediate);
    } while (workers().some(isActive));
  }

  /** Gives a worker that has run one single call, and is idle. */
  async warmWorker() {
    const worker = await this.reach(this.call());
    await this.rest();
    return worker;
  }

  /** Steps `workers` until `isDone`, and throws where the real thing would hang. */
  async stepUntil(isDone, workers = () => this.live) {
    for (let round = 0; !isDone(); round++) {
      if (round > 5000) throw new Error(`hangs before ${isDone}`);
      for (const worker of workers()) {
        worker.step();
        worker.deliver();
      }
      await Promise.resolve();
    }
  }

  async settle(promise) {
    let isSettled = false;
    const result = promise.finally(() => (isSettled = true));
    result.catch(() => {});
    await this.stepUntil(() => isSettled);
    return result;
  }

  #settings() {
    return { action: { kind: 'text' }, shared: encodeValue(0), callers: [], warn: this.warn };
  }

  #limits() {
    return { timeoutMs: Infinity, stopAtAttempt: Infinity, quota: new Quota(Infinity) };
  }

  /** What it hears besides outcomes is kept in `heard`. */
  #listener(heard, note, cannotContinue) {
    Object.assign(heard, { messages: [], timings: [], pids: [], progressCount: 0 });
    return {
      completed(tasks, _results, pid) {
        for (const task of eachTaskOf([tasks])) {
          heard.pids.push(pid);
          note(task, 'ok');
        }
      },
      failed: (task, failure) => (this.failures.set(task.index, failure), note(task, failure.kind)),
      notified: ({ index }, message) => heard.messages.push([index, message]),
      timed: (...timing) => heard.timings.push(timing),
      progressed: () => heard.progressCount++,
      cannotContinue,
    };
  }

  #tasks(count) {
    this.#nextIndex += count;
    return [rangeOf(Array(count).fill(null), this.#nextIndex - count)];
  }
}

/** Gives an object whose `isSettled` tells whether `promise` has settled yet. */
export function watch(promise) {
  const state = { isSettled: false };
  promise.then(
    (value) => Object.assign(state, { isSettled: true, value }),
    (error) => Object.assign(state, { isSettled: true, error }),
  );
  return state;
}

/** Lets pending promise callbacks run. */
export const flush = () => new Promise(setImmediate);
