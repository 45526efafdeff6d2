import { closeSync, openSync, readSync, statfsSync, unlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { attempt } from '../codec/refusal.js';
import { JOURNAL_BYTES, type ScratchUses, BulkArea } from '../protocol/scratch.js';

/**
 * Linux's tmpfs, ext4, XFS and overlay. They keep a file's pages in memory and overwrite them in place.
 * One that copies on write could run out of room under a mapping, which ends the worker with SIGBUS.
 */
const IN_PLACE_FILE_SYSTEMS = [0x01021994, 0xef53, 0x58465342, 0x794c7630];
const MAX_BULK_BYTES = 4 * 1024 * 1024;
/** A container has 64 MiB of /dev/shm by default, which others need too. */
const BULK_SHARE_OF_FREE_ROOM = 1 / 64;

function usesIn(folder: string): ScratchUses {
  try {
    const { type, bavail, bsize } = statfsSync(folder);
    if (process.platform === 'linux' && IN_PLACE_FILE_SYSTEMS.includes(type)) {
      const share = Math.floor(bavail * bsize * BULK_SHARE_OF_FREE_ROOM);
      return { isMappable: true, bulkBytes: Math.min(MAX_BULK_BYTES, share) };
    }
  } catch {
    // The file still serves as a journal.
  }
  return { isMappable: false, bulkBytes: 0 };
}

/** Where a temporary file could go, the best place first. Memory is the quickest, but a folder that the user has named wins. */
export function scratchPaths(): string[] {
  const folders = process.platform === 'linux' && !process.env.TMPDIR ? ['/dev/shm', tmpdir()] : [tmpdir()];
  return folders.map((folder) =>
    join(folder, `fork-reactor-${process.pid}-${Math.random().toString(36).slice(2)}`),
  );
}

/** The parent's hold on a worker's scratch file. */
export class ScratchFile {
  readonly bulk: BulkArea;
  #buffer: Buffer | undefined;

  private constructor(
    readonly fd: number,
    readonly uses: ScratchUses,
  ) {
    this.bulk = new BulkArea(fd, uses.bulkBytes);
  }

  /** Gives nothing if no folder will take one. */
  static create(): ScratchFile | undefined {
    for (const path of scratchPaths()) {
      let fd: number | undefined;
      try {
        fd = openSync(path, 'wx+', 0o600);
        unlinkSync(path);
        return new ScratchFile(fd, usesIn(dirname(path)));
      } catch {
        if (fd !== undefined) closeSync(fd);
      }
    }
    return undefined;
  }

  /** The journal as it is now. The next call uses the same memory. */
  readJournal(): Buffer {
    const buffer = (this.#buffer ??= Buffer.allocUnsafe(JOURNAL_BYTES));
    return buffer.subarray(0, attempt(() => readSync(this.fd, buffer, 0, JOURNAL_BYTES, 0)) ?? 0);
  }

  close(): void {
    closeSync(this.fd);
  }
}
