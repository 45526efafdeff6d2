import type { Socket } from 'node:net';
import { type Command, encodeCommand, Fd, type Whereabouts } from '../protocol/messages.js';
import { ReportReader } from '../protocol/report-reader.js';
import { afterPoll, systemClock } from '../support/clock.js';
import { debug } from '../support/debug.js';
import { checkDescriptors } from './descriptors.js';
import { type Forked, prepareToFork } from './fork.js';
import type { LaunchPlan } from './launch-plan.js';
import { residentMbOf } from './memory.js';
import { Output, readRest } from './output.js';
import type { Exit, ProcessListener, WorkerProcess } from './process.js';
import { ScratchFile } from './scratch-file.js';
import { stackIn, TRACE_HEADING, traceIfSilent } from './whereabouts.js';

/** How long a frame may stand half sent before the worker counts as stuck. */
const FRAME_STALL_MS = 1000;
/** A worker whose channel has closed is probably exiting, and a kill would hide its exit code. */
const EXIT_WAIT_MS = 500;
/** Signals that can reach parent and workers alike: from a service manager, or from a console on Windows. */
const SHARED_SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGINT', 'SIGBREAK'] : ['SIGTERM', 'SIGHUP'];

interface LiveProcess extends Forked {
  commands: Socket;
  reports: Socket;
}

/** A real worker process, from its fork until nothing of it is left. */
export class Child implements WorkerProcess {
  #pid: number | undefined;
  readonly #listener: ProcessListener;
  readonly #reader: ReportReader;
  #alive: LiveProcess | undefined;
  #scratch: ScratchFile | undefined;
  #outputs: Output[] = [];
  #commandCount = 0;
  #ignoredSignals = '';
  readonly #markedActions = new Set<number>();
  #outputGoesFirst = false;
  #isKilled = false;
  #fault: unknown;
  #debuggerCount = 0;
  #whereabouts: Whereabouts | undefined;
  #cancelKill: (() => void) | undefined;

  constructor(workerId: number, plan: () => LaunchPlan, listener: ProcessListener) {
    this.#listener = listener;
    this.#reader = new ReportReader(
      {
        started: () => listener.started(),
        succeeded: (index, bytes, start, end) => listener.succeeded(index, bytes, start, end),
        reported: (report) => {
          // No task is in the middle of a line now.
          if (report.type === 'ended') for (const output of this.#outputs) output.flush();
          if (report.type === 'closed') this.#setOutputUrgent(false);
          if (report.type !== 'waiting') return listener.reported(report);
          this.#whereabouts = { kind: 'waiting', resources: report.resources };
          this.kill();
        },
      },
      (body, position) => {
        if (!this.#scratch) throw new Error('something else wrote to its channel');
        this.#scratch.bulk.fetch(body, position);
      },
    );
    void this.#live(workerId, plan)
      .catch((error: unknown): Exit => ({ exitCode: null, signal: null, stderr: '', error }))
      .then((exit) => {
        this.#scratch?.close();
        this.#scratch = undefined;
        listener.exited(exit);
      });
  }

  get pid(): number | undefined {
    return this.#pid;
  }

  get memoryMb(): number | undefined {
    return this.#alive && residentMbOf(this.#alive.pid);
  }

  get hasDebugger(): boolean {
    return this.#debuggerCount > 0;
  }

  send(command: Command, payload: readonly Buffer[] = []): void {
    const socket = this.#alive?.commands;
    if (!socket?.writable) return;
    if (command.type === 'batch' || command.type === 'open') this.#passOnSignalHandling();
    if (command.type === 'open' && command.marksOutput) {
      this.#markedActions.add(command.actionId);
      this.#outputGoesFirst = command.outputGoesFirst;
      for (const output of this.#outputs)
        output.divertMarked((text, printer) => this.#listener.printed(text, printer));
    }
    // Output that a slow reader has held up must arrive while its action is still known. `closed` ends this.
    if (command.type === 'close' && this.#markedActions.delete(command.actionId)) this.#setOutputUrgent(true);
    // A batch goes only to a worker whose last one has been heard to end.
    const bulk = command.type === 'batch' ? this.#scratch?.bulk : undefined;
    bulk?.beginWriting();
    const pieces = encodeCommand(command, payload, this.#commandCount++, bulk);
    if (pieces.length === 1) return void socket.write(pieces[0]!);
    socket.cork();
    for (const piece of pieces) socket.write(piece);
    socket.uncork();
  }

  // A frame that was on its way hides the journal behind it, so one round is not enough.
  catchUp(done: () => void): void {
    this.#passOnSignalHandling();
    this.#readRound(() => this.#readRound(done));
  }

  kill(findsWhereabouts = false): void {
    const alive = this.#alive;
    this.#isKilled = true;
    this.#cancelKill?.();
    alive?.child.ref();
    if (!alive || !findsWhereabouts) return alive?.killAll();
    this.send({ type: 'describe' });
    this.#cancelKill = traceIfSilent(
      alive.pid,
      () => this.#outputs[1]?.withhold(),
      () => this.kill(),
    );
  }

  async #live(workerId: number, getPlan: () => LaunchPlan): Promise<Exit> {
    const plan = getPlan();
    const fork = await prepareToFork(plan.settings.isBundled);
    if (this.#isKilled) return { exitCode: null, signal: 'SIGKILL', stderr: '' };
    checkDescriptors();
    this.#scratch = ScratchFile.create();
    const attempt = fork(plan, this.#scratch?.fd);
    const forked = attempt instanceof Promise ? await attempt : attempt;
    const { child, pid } = forked;
    this.#pid = pid;
    debug('worker %d (pid %d) starting', workerId, pid);

    const sockets = child.stdio.slice(1, Fd.Scratch) as [Socket, Socket, Socket, Socket];
    const [stdout, stderr, commands, reports] = sockets;
    const outputs = (this.#outputs = [new Output(stdout, 'stdout'), new Output(stderr, 'stderr')]);
    // An idle worker does not keep the program alive. For a busy one, its deadline does.
    child.unref();
    for (const socket of sockets) socket.on('error', () => undefined).unref?.();
    reports.on('data', (chunk: Buffer) => this.#readFrames(chunk));
    stderr.on('data', (chunk: Buffer) => this.#countDebuggers(chunk));
    reports.on('end', () => {
      if (this.#alive && !this.#isKilled)
        this.#cancelKill = systemClock.after(EXIT_WAIT_MS, () => this.kill());
    });
    this.#alive = { ...forked, commands, reports };
    this.send({ type: 'configure', workerId, scratch: this.#scratch?.uses, ...plan.settings });

    // Not execa's promise, which also waits for pipes that grandchildren hold.
    const [exitCode, signal] = await new Promise<[number | null, string | null]>((resolve) => {
      child.once('exit', (...status) => resolve(status));
    });
    this.#cancelKill?.();
    forked.killAll();
    this.#alive = undefined;
    commands.destroy();
    const [trace] = await Promise.all([
      outputs[1]!.close(TRACE_HEADING),
      outputs[0]!.close(),
      readRest(reports),
      forked.release(),
    ]);
    const stack = stackIn(trace);
    if (stack.length > 0) this.#whereabouts = { kind: 'running', stack };
    await new Promise<void>(afterPoll);
    // After stray bytes on the channel, the journal is still good.
    const fault = this.#fault;
    this.#fault = undefined;
    const scratch = this.#scratch;
    if (scratch) this.#read(() => this.#reader.readJournal(scratch.readJournal()));
    return {
      exitCode,
      signal,
      stderr: outputs[1]!.tail,
      error: fault ?? this.#fault,
      whereabouts: this.#whereabouts,
    };
  }

  /** Node has no other sign of an attached inspector than these lines. */
  #countDebuggers(chunk: Buffer): void {
    if (!chunk.includes('Debugger ')) return;
    for (const [, event] of chunk.toString().matchAll(/^Debugger (attached\.|ending on ws)/gm)) {
      this.#debuggerCount = Math.max(0, this.#debuggerCount + (event === 'attached.' ? 1 : -1));
    }
  }

  /** A worker that is busy cannot ask, so it is told ahead of its work. */
  #passOnSignalHandling(): void {
    const signals = SHARED_SIGNALS.filter((signal) => process.listenerCount(signal) > 0);
    if (signals.join() === this.#ignoredSignals || !this.#alive) return;
    this.#ignoredSignals = signals.join();
    this.send({ type: 'ignoreSignals', signals });
  }

  #setOutputUrgent(isUrgent: boolean): void {
    // Once it has exited, its outputs are being read to their end.
    if (this.#alive) for (const output of this.#outputs) output.setUrgent(isUrgent);
  }

  #readFrames(chunk: Buffer): void {
    if (this.#outputGoesFirst) this.#setOutputUrgent(true);
    this.#readAfterOutput(() => {
      if (this.#outputGoesFirst) this.#setOutputUrgent(false);
      this.#reader.frames.push(chunk);
    });
  }

  /** What a task printed was written before its outcome, but to another socket. One more poll reads that first. */
  #readAfterOutput(read: () => void): void {
    afterPoll(() => this.#read(read));
  }

  #read(read: () => void): void {
    try {
      if (this.#fault === undefined) read();
    } catch (error) {
      this.#fault = error;
      this.kill();
    }
    this.#listener.caughtUp();
  }

  /** Reads the journal, then the channel, and then the rest of a frame that has begun. */
  #readRound(done: () => void): void {
    const scratch = this.#alive && this.#scratch;
    const journal = scratch?.readJournal();
    if (journal) this.#readAfterOutput(() => this.#alive && this.#reader.readJournal(journal));
    const { frames } = this.#reader;
    let awaited: number | undefined;
    let progress = { bytes: -1, at: 0 };
    // One poll for what is on the channel, and one that it then waits for.
    const checkSoon = (): void => afterPoll(() => afterPoll(check));
    const check = (): void => {
      // Once it has exited, there is nothing to decide.
      if (!this.#alive) return this.#pid === undefined ? done() : undefined;
      const now = systemClock.now();
      const bytes = this.#alive.reports.bytesRead;
      if (bytes > progress.bytes) progress = { bytes, at: now };
      awaited ??= frames.count;
      if (!frames.isMidFrame || frames.count > awaited) done();
      else if (now - progress.at > FRAME_STALL_MS) done();
      else systemClock.after(1, checkSoon);
    };
    checkSoon();
  }
}
