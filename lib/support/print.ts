import { debuglog } from 'node:util';

/** Writes to a standard stream. As with `console.log`, a reader that has gone away does not end the program. */
export function print(stream: NodeJS.WriteStream, text: string | Buffer, done?: () => void): void {
  stream.write(text, (error) => {
    if (error && stream.listenerCount('error') === 0) stream.once('error', () => undefined);
    done?.();
  });
}

/** Prints only under `NODE_DEBUG=fork-reactor`. */
export const debug = debuglog('fork-reactor');
