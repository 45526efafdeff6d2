import { AsyncLocalStorage } from 'node:async_hooks';
import type { OnOutput } from '../executor/executor.js';

/** Gives what `work` writes to this process's streams to `onOutput`. What others write meanwhile is passed on. */
export async function captureOutput<T>(
  onOutput: OnOutput | undefined,
  index: number | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (!onOutput) return work();
  const isOurs = new AsyncLocalStorage<boolean>();
  const restores = (['stdout', 'stderr'] as const).map((stream) => {
    const target = process[stream];
    const own = Object.getOwnPropertyDescriptor(target, 'write');
    const write = target.write as (...args: unknown[]) => boolean;
    target.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      if (!isOurs.getStore()) return write.call(target, chunk, ...rest);
      void isOurs.run(false, () => onOutput(Buffer.from(chunk).toString(), { index, stream, workerId: 1 }));
      const callback = rest.at(-1);
      if (typeof callback === 'function') process.nextTick(callback);
      return true;
    };
    return (): unknown =>
      own ? Object.defineProperty(target, 'write', own) : Reflect.deleteProperty(target, 'write');
  });
  try {
    return await isOurs.run(true, work);
  } finally {
    for (const restore of restores) restore();
    isOurs.disable();
  }
}
