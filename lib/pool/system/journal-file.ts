import { closeSync, openSync, readSync, unlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { JOURNAL_BYTES } from '../../protocol/journal.js';

/** A scratch file without a name, which a worker writes and its parent reads. */
export class JournalFile {
  #buffer: Buffer | undefined;

  private constructor(readonly fd: number) {}

  /** Gives nothing if no folder will take one. */
  static create(): JournalFile | undefined {
    // Writes to a file in memory are the quickest, but a folder that the user has named comes first.
    const folders = process.platform === 'linux' && !process.env.TMPDIR ? ['/dev/shm', tmpdir()] : [tmpdir()];
    for (const folder of folders) {
      const path = join(folder, `fork-reactor-${process.pid}-${Math.random().toString(36).slice(2)}`);
      let fd: number | undefined;
      try {
        fd = openSync(path, 'wx+', 0o600);
        unlinkSync(path);
        return new JournalFile(fd);
      } catch {
        if (fd !== undefined) closeSync(fd);
      }
    }
    return undefined;
  }

  readonly read = (position: number): Buffer => {
    const buffer = (this.#buffer ??= Buffer.allocUnsafe(JOURNAL_BYTES));
    return buffer.subarray(0, readSync(this.fd, buffer, 0, buffer.length, position));
  };

  close(): void {
    closeSync(this.fd);
  }
}
