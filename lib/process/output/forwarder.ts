import type { Socket } from 'node:net';
import type { OutputOwner } from '../../protocol/output-marker.js';
import { afterPoll, clearTimeout, setTimeout } from '../../support/clock.js';
import { print } from '../../support/print.js';
import { MarkedOutput } from './marked-output.js';

const NEWLINE = 10;
const PARTIAL_LINE_MS = 100;
const MAX_HELD_BYTES = 1024 * 1024;
/** How far the reader of the parent's output may fall behind. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024;
const TAIL_BYTES = 8 * 1024;
const MAX_LAST_READS = 8;

/**
 * Reads what a process that has exited left in a socket, and closes it. It does not wait for
 * the socket's end, which never comes while a program that the process started holds it.
 */
export async function readRest(socket: Socket): Promise<void> {
  socket.resume();
  for (
    let round = 0, seen = -1;
    socket.readable && socket.bytesRead > seen && round < MAX_LAST_READS;
    round++
  ) {
    seen = socket.bytesRead;
    await new Promise<void>(afterPoll);
  }
  socket.destroy();
}

/** Passes on what a worker prints, in whole lines, so that the lines of several workers do not mix. */
export class OutputForwarder {
  readonly #socket: Socket;
  readonly #name: 'stdout' | 'stderr';
  #held: Buffer[] = [];
  #heldBytes = 0;
  #tail = Buffer.alloc(0);
  #timer: NodeJS.Timeout | undefined;
  /** While this is set, the socket is never paused for a slow reader, so that all the worker has printed arrives. */
  #isUrgent = false;
  #isClosing = false;
  #marked: MarkedOutput | undefined;
  #withheld: Buffer[] | undefined;

  constructor(socket: Socket, name: 'stdout' | 'stderr') {
    this.#socket = socket;
    this.#name = name;
    socket.on('data', (chunk: Buffer) => this.#take(chunk));
  }

  /** The last few kilobytes of output, which say why a worker has died. */
  get tail(): string {
    return this.#tail.toString();
  }

  /** From now on, marked text goes to `take`. That gives false to have it passed on, or a promise to pause the worker. */
  divertMarked(take: (text: string, owner: OutputOwner) => Promise<void> | boolean): void {
    const onText = (text: string, owner: OutputOwner): void => {
      const answer = take(text, owner);
      if (answer === false) print(process[owner.stream], text);
      if (typeof answer === 'boolean' || this.#isUrgent) return;
      this.#socket.pause();
      void answer.then(() => this.#socket.resume());
    };
    this.#marked ??= new MarkedOutput(onText, (bytes) => this.#passOn(bytes));
  }

  setUrgent(isUrgent: boolean): void {
    if (this.#isClosing) return;
    this.#isUrgent = isUrgent;
    if (isUrgent) this.#socket.resume();
  }

  /** Keeps back all that comes from now on, until `close`. */
  withhold(): void {
    this.#withheld ??= [];
  }

  /** Gives what was withheld from `heading` on, and passes on the rest. */
  async close(heading = ''): Promise<string> {
    this.#isUrgent = this.#isClosing = true;
    await readRest(this.#socket);
    const withheld = Buffer.concat(this.#withheld ?? []);
    const at = heading && withheld.includes(heading) ? withheld.lastIndexOf(heading) : withheld.length;
    this.#withheld = undefined;
    if (at > 0) this.#take(withheld.subarray(0, at));
    this.#marked?.end();
    this.flush();
    return withheld.toString('utf8', at);
  }

  #take(chunk: Buffer): void {
    if (this.#withheld) return void this.#withheld.push(chunk);
    this.#tail = Buffer.concat([this.#tail, chunk.subarray(-TAIL_BYTES)]).subarray(-TAIL_BYTES);
    if (this.#marked) this.#marked.push(chunk);
    else this.#passOn(chunk);
  }

  #passOn(chunk: Buffer): void {
    const lineEnd = chunk.lastIndexOf(NEWLINE) + 1;
    if (lineEnd > 0) {
      this.#held.push(chunk.subarray(0, lineEnd));
      this.flush();
    }
    if (lineEnd === chunk.length) return;
    this.#held.push(chunk.subarray(lineEnd));
    this.#heldBytes += chunk.length - lineEnd;
    if (this.#heldBytes > MAX_HELD_BYTES) this.flush();
    else this.#timer ??= setTimeout(() => this.#flushIfQuiet(), PARTIAL_LINE_MS);
  }

  #flushIfQuiet(): void {
    const timer = this.#timer;
    // The rest of the line may only be waiting for the parent to read it.
    if (this.#socket.isPaused()) timer?.refresh();
    else afterPoll(() => this.#timer === timer && this.flush());
  }

  /** Passes on even a line that is not finished. */
  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#held.length === 0) return;
    const text = Buffer.concat(this.#held);
    this.#held = [];
    this.#heldBytes = 0;
    const target = process[this.#name];
    print(target, text, () => this.#socket.resume());
    // A slow reader holds up the worker, instead of filling the parent's memory.
    if (target.writableLength > MAX_UNREAD_BYTES && !this.#isUrgent) this.#socket.pause();
  }
}
