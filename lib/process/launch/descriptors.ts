import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';

/**
 * Throws the system's error unless there are descriptors enough for a fork. Without them
 * execa throws something else, and leaves an `error` event that would end the program.
 */
export function checkDescriptors(): void {
  const opened: number[] = [];
  try {
    while (opened.length < 18) opened.push(openSync(devNull, 'r'));
  } catch (error) {
    (error as Error).message = (error as Error).message.replace(/, open .*/, '');
    throw error;
  } finally {
    opened.forEach((fd) => closeSync(fd));
  }
}
