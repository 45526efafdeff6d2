import { closeSync, openSync, readSync } from 'node:fs';

/** Reads a file of the kernel's, in /proc or /sys. Specs put in their own. */
export type ReadSystemFile = (path: string) => string;

let buffer: Buffer | undefined;

/** Gives an empty text where there is no such file. `readFileSync` takes several times as long, since these have no size. */
export const readSystemFile: ReadSystemFile = (path) => {
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    buffer ??= Buffer.allocUnsafeSlow(16 * 1024);
    let length = 0;
    for (let read; (read = readSync(fd, buffer, length, buffer.length - length, null)) > 0;) length += read;
    return buffer.toString('latin1', 0, length);
  } catch {
    return '';
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
};

/** The number on the line that starts with `name`, as in `VmRSS:  1024 kB` or `oom_kill 2`. */
export function figureIn(text: string, name: string): number | undefined {
  const digits = new RegExp(`^${name}:?\\s+(\\d+)`, 'm').exec(text)?.[1];
  return digits === undefined ? undefined : Number(digits);
}
