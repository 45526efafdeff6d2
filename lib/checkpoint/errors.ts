import { summarize } from '../codec/summary.js';
import { CheckpointError } from '../errors.js';
import type { Warning } from '../protocol/messages.js';

export const START_OVER = 'To start over, delete the checkpoint or give it another path.';
/** For `write` and `reduce`, where the input may no longer give all that the output has. */
export const STARTS_OVER = 'Every task then runs again, and the output is replaced by what they give.';
export const START_OUTPUT_OVER = `${START_OVER} ${STARTS_OVER}`;

export function checkpointError(
  path: string,
  reason: string,
  remedy: string,
  cause?: unknown,
): CheckpointError {
  return new CheckpointError(
    `Cannot use the checkpoint ${path}: ${reason}. ${remedy}`,
    cause ? { cause } : {},
  );
}

export function otherTask(path: string, index: number, advice = ''): CheckpointError {
  const remedy = `Keep the tasks in their order, with new ones at the end, or give the job a "key". ${START_OVER}${advice}`;
  return checkpointError(path, `task ${index} is different from the one that it recorded`, remedy);
}

/** Wraps an error of the system. */
export function toCheckpointError(path: string, error: unknown): CheckpointError {
  if (error instanceof CheckpointError) return error;
  const isFull = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes((error as NodeJS.ErrnoException).code ?? '');
  return isFull
    ? checkpointError(
        path,
        `the disk is full (${summarize(error)})`,
        'Make room and run the job again to go on.',
        error,
      )
    : checkpointError(
        path,
        summarize(error),
        'Check that the file and its folder can be read and written.',
        error,
      );
}

/** For a value that is equal to the recorded one, and has another exact fingerprint. `subject` names it. */
export function inexactWarning(kind: 'task' | 'shared', subject: string, path: string): Warning {
  return {
    cause: `inexact ${kind}`,
    message:
      `${subject} has the content that the checkpoint ${path} recorded, but differs in a way that an action can see, ` +
      'such as the order of its keys or which of its parts are one object. The recorded results are used. ' +
      'If the action depends on that, delete the checkpoint to start over.',
  };
}

export function madeIncrementally(path: string): CheckpointError {
  const remedy =
    'Set "incremental: true", or give this job another checkpoint. Deleting it drops what "keepRemoved" has kept in it.';
  return checkpointError(path, 'it was made with "incremental", and this job lacks that', remedy);
}
