import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { type Command, encodeCommand, Fd } from '../protocol/messages.js';
import { ReportReader } from '../protocol/report-reader.js';
import { afterPoll, systemClock } from '../support/clock.js';
import { debug } from '../support/debug.js';
import { checkDescriptors } from './descriptors.js';
import { guard, unguard } from './guard.js';
import type { LaunchPlan } from './launch-plan.js';
import { readRest, Output } from './output.js';
import type { Exit, ProcessListener, WorkerProcess } from './process.js';
import { ScratchFile } from './scratch-file.js';

/** Windows has no process groups, and ends a process's children with it. */
const HAS_GROUPS = process.platform !== 'win32';
/** How long a frame may stand half sent before the worker counts as stuck. */
const FRAME_STALL_MS = 1000;

interface Running {
  child: ChildProcess;
  commands: Socket;
  reports: Socket;
}

/** A real worker process, from its fork until nothing of it is left. */
export class Child implements WorkerProcess {
  pid: number | undefined;
  readonly #listener: ProcessListener;
  readonly #reader: ReportReader;
  #running: Running | undefined;
  #scratch: ScratchFile | undefined;
  #commandCount = 0;
  #isKilled = false;
  #fault: unknown;

  constructor(workerId: number, plan: () => LaunchPlan, listener: ProcessListener) {
    this.#listener = listener;
    this.#reader = new ReportReader(listener, (body, position) => {
      if (!this.#scratch) throw new Error('something else wrote to its channel');
      this.#scratch.bulk.fetch(body, position);
    });
    void this.#live(workerId, plan)
      .catch((error: unknown): Exit => ({ exitCode: null, signal: null, stderr: '', error }))
      .then((exit) => {
        this.#scratch?.close();
        this.#scratch = undefined;
        listener.exited(exit);
      });
  }

  send(command: Command, payload: readonly Buffer[] = []): void {
    const socket = this.#running?.commands;
    if (!socket?.writable) return;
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
    this.#readRound(() => this.#readRound(done));
  }

  kill(): void {
    this.#isKilled = true;
    this.#running?.child.ref();
    this.#killGroup();
  }

  async #live(workerId: number, getPlan: () => LaunchPlan): Promise<Exit> {
    checkDescriptors();
    // Only now, so that a worker that imports `defineAction` never pays for it.
    const execa = await import('execa');
    if (this.#isKilled) return { exitCode: null, signal: 'SIGKILL', stderr: '' };
    checkDescriptors();
    const { file, options, settings } = getPlan();
    this.#scratch = ScratchFile.create();
    const subprocess = execa.execaNode(file, {
      ...options,
      // Two sockets of our own stand in for Node's channel, which an action can write to and close.
      ipc: false,
      stdio: ['ignore', 'pipe', 'pipe', 'pipe', 'pipe', (this.#scratch?.fd ?? 'ignore') as 'ignore'],
      extendEnv: false,
      buffer: false,
      reject: false,
      cleanup: false,
      forceKillAfterDelay: false,
      // Its own group keeps Ctrl-C from it, and lets one signal end all that it has started.
      detached: HAS_GROUPS,
    });
    const child = subprocess as unknown as ChildProcess;
    const { pid } = child;
    if (pid === undefined) throw (await subprocess).cause;
    this.pid = pid;
    debug('worker %d (pid %d) starting', workerId, pid);

    const sockets = child.stdio.slice(1, Fd.Scratch) as [Socket, Socket, Socket, Socket];
    const [stdout, stderr, commands, reports] = sockets;
    const outputs = [new Output(stdout, 'stdout'), new Output(stderr, 'stderr')] as const;
    // An idle worker does not keep the program alive. For a busy one, its deadline does.
    child.unref();
    for (const socket of sockets) socket.on('error', () => undefined).unref();
    reports.on('data', (chunk: Buffer) => this.#read(() => this.#reader.frames.push(chunk)));
    reports.on('end', () => this.kill());
    this.#running = { child, commands, reports };
    // After the other workers that are being forked now, and before any can be given work.
    if (HAS_GROUPS) queueMicrotask(() => guard(execa, pid));
    this.send({ type: 'configure', workerId, scratch: this.#scratch?.uses, ...settings });

    // Not execa's promise, which also waits for pipes that grandchildren hold.
    const [exitCode, signal] = await new Promise<[number | null, string | null]>((resolve) => {
      child.once('exit', (...status) => resolve(status));
    });
    this.#killGroup();
    this.#running = undefined;
    commands.destroy();
    await Promise.all([readRest(reports), ...outputs.map((output) => output.close()), unguard(pid)]);
    this.#readJournal();
    return { exitCode, signal, stderr: outputs[1].tail, error: this.#fault };
  }

  #killGroup(): void {
    if (!this.#running || this.pid === undefined) return;
    try {
      if (HAS_GROUPS) process.kill(-this.pid, 'SIGKILL');
      else this.#running.child.kill('SIGKILL');
    } catch {
      // Nothing of it is left.
    }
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

  #readJournal(): void {
    const scratch = this.#scratch;
    if (!scratch) return;
    // After stray bytes on the channel, the journal is still good.
    const fault = this.#fault;
    this.#fault = undefined;
    this.#read(() => this.#reader.readJournal(scratch.readJournal));
    this.#fault = fault ?? this.#fault;
  }

  /** Reads the journal, then the channel, and then the rest of a frame that has begun. */
  #readRound(done: () => void): void {
    if (this.#running) this.#readJournal();
    const { frames } = this.#reader;
    let awaited: number | undefined;
    let progress = { bytes: -1, at: 0 };
    const check = (): void => {
      // Once it has exited, there is nothing to decide.
      if (!this.#running) return this.pid === undefined ? done() : undefined;
      const now = systemClock.now();
      const bytes = this.#running.reports.bytesRead;
      if (bytes > progress.bytes) progress = { bytes, at: now };
      awaited ??= frames.count;
      if (!frames.isMidFrame || frames.count > awaited) done();
      else if (now - progress.at > FRAME_STALL_MS) done();
      else systemClock.after(1, () => afterPoll(check));
    };
    afterPoll(check);
  }
}
