import type { Worker } from 'node:worker_threads';
import { orUndefined } from '../codec/or-undefined.js';

/** Puts the files back to back, each with a byte to spare, and says which have the size that they were listed with. */
const SCRIPT = `
  const { closeSync, constants, openSync, readSync } = process.getBuiltinModule('node:fs');
  const { parentPort } = process.getBuiltinModule('node:worker_threads');
  parentPort.on('message', ({ paths, sizes }) => {
    const room = Buffer.allocUnsafeSlow(sizes.reduce((sum, size) => sum + size + 1, 0));
    let end = 0;
    const areWhole = sizes.map((size, place) => {
      let fd;
      end += size + 1;
      try {
        fd = openSync(paths[place], constants.O_RDONLY | constants.O_NONBLOCK);
        return readSync(fd, room, end - size - 1, size + 1, 0) === size;
      } catch {
        return false;
      } finally {
        if (fd !== undefined) closeSync(fd);
      }
    });
    parentPort.postMessage({ memory: room.buffer, areWhole }, [room.buffer]);
  });
  parentPort.postMessage(undefined);
`;

interface Answer {
  memory: ArrayBuffer;
  areWhole: boolean[];
}

/**
 * Reads many small files for one message. Node's own threads have to be woken for each system call, and on a local disk
 * that costs several times as much as the call. Where no thread can be started, it simply never becomes ready.
 */
export class ReadingThread {
  isReady = false;
  readonly #worker: Worker | undefined;
  readonly #waiting: ((answer: Answer | undefined) => void)[] = [];

  constructor() {
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    // It loads none of the program's preloads, and adds no listener to this process's streams.
    this.#worker = orUndefined(
      () => new Worker(SCRIPT, { eval: true, execArgv: [], env: {}, stdout: true, stderr: true }),
    );
    this.#worker
      ?.on('message', (answer: Answer | undefined) => (answer ? this.#answer(answer) : (this.isReady = true)))
      .on('error', () => undefined)
      .on('exit', () => {
        this.isReady = false;
        while (this.#waiting.length > 0) this.#answer(undefined);
      })
      .unref();
  }

  /** Gives nothing for a file that has another size by now, or cannot be read. */
  async read(paths: string[], sizes: number[]): Promise<(Buffer | undefined)[]> {
    this.#worker!.ref();
    this.#worker!.postMessage({ paths, sizes });
    const answer = await new Promise<Answer | undefined>((resolve) => this.#waiting.push(resolve));
    let end = 0;
    return sizes.map((size, place) => {
      end += size + 1;
      return answer?.areWhole[place] ? Buffer.from(answer.memory, end - size - 1, size) : undefined;
    });
  }

  async close(): Promise<void> {
    this.isReady = false;
    await this.#worker?.terminate();
  }

  /** A reader that is left alone must not keep the program alive. */
  #answer(answer: Answer | undefined): void {
    this.#waiting.shift()?.(answer);
    if (this.#waiting.length === 0) this.#worker!.unref();
  }
}
