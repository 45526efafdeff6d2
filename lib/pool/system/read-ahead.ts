import { readSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { FrameReader } from '../../protocol/frames.js';

const MIN_WORTHWHILE_BYTES = 16 * 1024;

/**
 * Reads what has arrived of a large frame straight into its place. Node would allocate a chunk for
 * every 64 KiB, to be copied again. This is only a short cut: whatever it leaves, Node reads as usual.
 */
export function readAhead(socket: Socket, frames: FrameReader): void {
  // There is none on Windows.
  const fd = (socket as { _handle?: { fd?: number } | null })._handle?.fd ?? -1;
  for (let gap = frames.gap; gap && fd >= 0 && socket.readableLength === 0; gap = frames.gap) {
    let count: number;
    try {
      count = readSync(fd, gap);
    } catch {
      return;
    }
    frames.advance(count);
    if (count < MIN_WORTHWHILE_BYTES) return;
  }
}
