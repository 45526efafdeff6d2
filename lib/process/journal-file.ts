import { closeSync, openSync, readSync, statfsSync, unlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import { JOURNAL_BYTES } from '../protocol/journal.js';
import type { JournalUse } from '../protocol/messages.js';
import { temporaryPaths } from '../support/paths.js';

/**
 * Linux's tmpfs, ext4, XFS and overlay. They keep a file's pages in memory and overwrite them in place.
 * One that copies on write could run out of room under a mapping, which ends the worker with SIGBUS.
 */
const IN_PLACE_FILE_SYSTEMS = [0x01021994, 0xef53, 0x58465342, 0x794c7630];

function useIn(folder: string): JournalUse {
  const type = process.platform === 'linux' && orUndefined(() => statfsSync(folder).type);
  return type && IN_PLACE_FILE_SYSTEMS.includes(type) ? 'mappable' : 'writable';
}

/** The parent's hold on a worker's journal: a file without a name, which both processes keep open. */
export class JournalFile {
  #buffer: Buffer | undefined;

  private constructor(
    readonly fd: number,
    readonly use: JournalUse,
  ) {}

  /** Gives nothing if no folder will take one. */
  static create(): JournalFile | undefined {
    for (const path of temporaryPaths()) {
      let fd: number | undefined;
      try {
        fd = openSync(path, 'wx+', 0o600);
        unlinkSync(path);
        return new JournalFile(fd, useIn(dirname(path)));
      } catch {
        if (fd !== undefined) closeSync(fd);
      }
    }
    return undefined;
  }

  /** The journal as it is now. The next call uses the same memory. */
  read(): Buffer {
    const buffer = (this.#buffer ??= Buffer.allocUnsafe(JOURNAL_BYTES));
    return buffer.subarray(0, orUndefined(() => readSync(this.fd, buffer, 0, JOURNAL_BYTES, 0)) ?? 0);
  }

  close(): void {
    closeSync(this.fd);
  }
}
