import { fdatasync } from 'node:fs';
import { open } from 'node:fs/promises';
import type { Warning } from '../protocol/messages.js';

/** What Node's permission model answers, and a volume that lacks the call. */
const UNAVAILABLE = ['ERR_ACCESS_DENIED', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'ENOLCK', 'EINVAL'];

/** Whether the error says that a call is not to be had here, rather than that it has failed. */
export function isUnavailable(error: unknown): boolean {
  return UNAVAILABLE.includes((error as NodeJS.ErrnoException | undefined)?.code ?? '');
}

/** Resolves once the disk has the file's data, or to false where that cannot be asked for. */
export async function syncFile(fd: number): Promise<boolean> {
  try {
    await new Promise<void>((resolve, reject) =>
      fdatasync(fd, (error) => (error ? reject(error) : resolve())),
    );
    return true;
  } catch (error) {
    if (isUnavailable(error)) return false;
    throw error;
  }
}

/** A new name outlives a power cut only once its folder is synced. Not every system can do that. */
export async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r').catch(() => undefined);
  await folder?.sync().catch(() => undefined);
  await folder?.close();
}

export function unsyncedWarning(path: string): Warning {
  return {
    cause: 'no sync',
    message:
      `${path} cannot be synced to the disk, since Node's permission model or the volume does not allow that. The run goes ` +
      'on, and a kill loses no more than usual, but a power cut may. To guard against that, run without the model or on another volume.',
  };
}
