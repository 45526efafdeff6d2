import type { Interface } from 'node:readline';
import type { Warn } from '../executor/warnings.js';
import { LineReader } from './line-reader.js';

/** The parts of a readline interface that show how far it is. */
interface Lines {
  closed?: boolean;
  terminal?: boolean;
  input?: { readableDidRead?: boolean };
  listenerCount(event: string): number;
}

const REMEDY =
  'readline reads at once and keeps nothing for later, so let no `await` come between createInterface and the run. ' +
  'Safest is to call it inside a generator: async function* lines() { yield* createInterface({ input }); }';

function isLines(tasks: object): tasks is Lines {
  return 'question' in tasks && 'input' in tasks && 'listenerCount' in tasks;
}

/** Whether `tasks` is a readline interface of Node's own, on which nothing has happened yet. */
function isUntouched(tasks: AsyncIterable<unknown>): tasks is Interface {
  if (!isLines(tasks) || tasks.closed || tasks.terminal || tasks.input?.readableDidRead !== false)
    return false;
  const { prototype } = process.getBuiltinModule('node:readline').Interface;
  return tasks[Symbol.asyncIterator] === prototype[Symbol.asyncIterator] && tasks.listenerCount('line') === 0;
}

/** Takes the iterator of `tasks`. Throws or warns if that is a readline interface that has dropped lines. */
export function iterateAsync(tasks: AsyncIterable<unknown>, warn: Warn): AsyncIterator<unknown> {
  if (isUntouched(tasks)) return new LineReader(tasks);
  const listeners = isLines(tasks) ? tasks.listenerCount('line') : 0;
  const iterator = tasks[Symbol.asyncIterator]();
  // If no listener was added, the iterator existed already, and has kept the lines since then.
  if (!isLines(tasks) || tasks.listenerCount('line') === listeners) return iterator;
  const hasRead = !tasks.terminal && tasks.input?.readableDidRead === true;
  // From a pipe or a socket, the program may have taken the first lines itself, and the rest may be yet to come.
  const isFile = hasRead && tasks.input !== undefined && 'path' in tasks.input;
  if (tasks.closed || isFile) {
    void iterator.return?.();
    throw new TypeError(
      `"tasks" is a readline interface that has ${tasks.closed ? 'closed' : 'dropped lines'} already. ${REMEDY}`,
    );
  }
  if (hasRead)
    warn({
      cause: 'readline',
      message: `"tasks" is a readline interface that may have dropped lines already. ${REMEDY}`,
    });
  return iterator;
}
