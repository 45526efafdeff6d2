import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { type Command, encodeCommand, type TimeoutTrace } from '../protocol/messages.js';
import { afterPoll, systemClock } from '../support/clock.js';
import { debug } from '../support/print.js';
import { JournalFile } from './journal-file.js';
import { checkDescriptors } from './launch/descriptors.js';
import { type Forked, prepareToFork } from './launch/fork.js';
import type { LaunchPlan } from './launch/launch-plan.js';
import { WorkerOutput } from './output/worker-output.js';
import type { Exit, MemoryUse, ProcessListener, WorkerProcess } from './process.js';
import { ReportFeed } from './report-feed.js';
import { awakeClock } from './system/awake-clock.js';
import { ProcessTreeMemory } from './system/tree-memory.js';
import { stackIn, traceIfSilent } from './timeout-trace.js';

/** A worker whose channel has closed is probably exiting, and a kill would hide its exit code. */
const EXIT_WAIT_MS = 500;

let childCount = 0;

interface LiveProcess extends Forked {
  readonly outputs: WorkerOutput;
  readonly feed: ReportFeed;
  readonly memory: ProcessTreeMemory;
  readonly hasDebugger: () => boolean;
}

/** A real worker process, from its fork until nothing of it is left. */
export class Child implements WorkerProcess {
  #pid: number | undefined;
  /** Between the fork and the exit. */
  #alive: LiveProcess | undefined;
  #journal: JournalFile | undefined;
  readonly #signals = new SharedSignals((signals) => this.send({ type: 'ignoreSignals', signals }));
  #commandCount = 0;
  #isKilled = false;
  #trace: TimeoutTrace | undefined;
  #cancelKill: (() => void) | undefined;

  constructor(
    workerId: number,
    plan: () => LaunchPlan,
    private readonly listener: ProcessListener,
  ) {
    childCount++;
    void this.#live(workerId, plan)
      .catch((error: unknown): Exit => ({ exitCode: null, signal: null, stderr: '', error }))
      .then(async (exit) => {
        this.#journal?.close();
        // A run that has settled leaves no thread behind.
        if (--childCount === 0) await awakeClock.stopMonitor();
        listener.exited(exit);
      });
  }

  get pid(): number | undefined {
    return this.#pid;
  }

  get hasDebugger(): boolean {
    return this.#alive?.hasDebugger() ?? false;
  }

  memoryUse(isRough = false): MemoryUse | undefined {
    return this.#alive?.memory.use(isRough);
  }

  exactResidentMb(): number {
    return this.#alive?.memory.exactResidentMb() ?? 0;
  }

  send(command: Command, payload: readonly Buffer[] = []): void {
    const alive = this.#alive;
    if (!alive?.commands.writable) return;
    if (command.type === 'batch' || command.type === 'open') this.#signals.update();
    if (command.type === 'open' && command.sharedFile)
      alive.memory.willMap(command.sharedFile.extents.reduce((sum, { length }) => sum + length, 0));
    alive.outputs.commanded(command);
    writeTogether(alive.commands, encodeCommand(command, payload, this.#commandCount++));
  }

  catchUp(done: () => void): void {
    if (this.#pid === undefined) return afterPoll(done);
    this.#signals.update();
    this.#alive?.feed.catchUp(done);
  }

  kill(takesTrace = false): void {
    const alive = this.#alive;
    this.#isKilled = true;
    this.#cancelKill?.();
    alive?.child.ref();
    if (!alive || !takesTrace) return alive?.killAll();
    this.send({ type: 'describe' });
    this.#cancelKill = traceIfSilent(
      alive.pid,
      () => alive.outputs.stderr.withhold(),
      () => this.kill(),
    );
  }

  async #live(workerId: number, getPlan: () => LaunchPlan): Promise<Exit> {
    const plan = getPlan();
    const fork = await prepareToFork(plan.settings.isBundled);
    if (this.#isKilled) return { exitCode: null, signal: 'SIGKILL', stderr: '' };
    checkDescriptors();
    this.#journal = JournalFile.create();
    const forked = fork(plan, this.#journal?.fd);
    const alive = this.#connect(forked instanceof Promise ? await forked : forked);
    this.#alive = alive;
    this.#pid = alive.pid;
    debug('worker %d (pid %d) starting', workerId, alive.pid);
    this.send({ type: 'configure', workerId, journal: this.#journal?.use, ...plan.settings });

    // execa's promise would also wait for the pipes, which a program that the worker has started may hold open.
    const [exitCode, signal] = await new Promise<[number | null, string | null]>((resolve) => {
      alive.child.once('exit', (...status) => resolve(status));
    });
    this.#cancelKill?.();
    alive.killAll();
    this.#alive = undefined;
    alive.commands.destroy();
    const [printed] = await Promise.all([alive.outputs.close(), alive.feed.drain(), alive.release()]);
    const stack = stackIn(printed);
    if (stack.length > 0) this.#trace = { kind: 'running', stack };
    const error = await alive.feed.finish();
    return { exitCode, signal, stderr: alive.outputs.stderr.tail, error, trace: this.#trace };
  }

  #connect(forked: Forked): LiveProcess {
    const { listener } = this;
    const { child, stdout, stderr, commands, reports } = forked;
    const outputs = new WorkerOutput(stdout, stderr, listener);
    const feed = new ReportFeed(reports, this.#journal, outputs, {
      setRunning: (isRunning, foldedCount) => listener.setRunning(isRunning, foldedCount),
      completed: (results) => listener.completed(results),
      reported: (report) => {
        outputs.reported(report);
        if (report.type !== 'waiting') return listener.reported(report);
        this.#trace = { kind: 'waiting', resources: report.resources };
        this.kill();
      },
      caughtUp: () => listener.caughtUp(),
      broke: () => this.kill(),
    });
    // A worker must not keep the program alive while it is idle. While it is busy, the timer of its deadline does that.
    child.unref();
    for (const socket of [stdout, stderr, commands, feed.socket])
      socket.on('error', () => undefined).unref?.();
    feed.socket.on('end', () => {
      if (this.#alive && !this.#isKilled)
        this.#cancelKill = systemClock.after(EXIT_WAIT_MS, () => this.kill());
    });
    const memory = new ProcessTreeMemory(forked.pid, () => forked.programs());
    return { ...forked, outputs, feed, memory, hasDebugger: watchForDebuggers(stderr) };
  }
}

function writeTogether(socket: Socket, pieces: Buffer[]): void {
  if (pieces.length === 1) return void socket.write(pieces[0]!);
  socket.cork();
  for (const piece of pieces) socket.write(piece);
  socket.uncork();
}

/** Gives a function that tells whether a debugger is attached. Node's only sign of that is two lines on its stderr. */
function watchForDebuggers(stderr: Readable): () => boolean {
  let count = 0;
  stderr.on('data', (chunk: Buffer) => {
    if (!chunk.includes('Debugger ')) return;
    for (const [, event] of chunk.toString().matchAll(/^Debugger (attached\.|ending on ws)/gm))
      count = Math.max(0, count + (event === 'attached.' ? 1 : -1));
  });
  return () => count > 0;
}

/** Signals that can reach parent and workers alike: from a service manager, or from a console on Windows. */
const SHARED_SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGINT', 'SIGBREAK'] : ['SIGTERM', 'SIGHUP'];

/** Keeps a worker ignoring the signals that the parent handles, so that the parent decides what becomes of its task. */
class SharedSignals {
  #ignored: NodeJS.Signals[] = [];

  constructor(private readonly tellWorker: (signals: NodeJS.Signals[]) => void) {}

  /** A worker that is busy cannot ask when the signal comes, so call this ahead of its work. */
  update(): void {
    const isHandled = (signal: NodeJS.Signals): boolean => process.listenerCount(signal) > 0;
    if (SHARED_SIGNALS.every((signal) => isHandled(signal) === this.#ignored.includes(signal))) return;
    this.tellWorker((this.#ignored = SHARED_SIGNALS.filter(isHandled)));
  }
}
