import { PIECE_BYTES } from '../wire.js';
import type { Links } from './links.js';

// A large value lies in a run's hash in pieces: the first under its field, and the others under that and their number.
// Redis buffers a whole command or answer for each connection, so a value in one piece would cost its size for each host.

const fieldOf = (field: string, number: number): string => (number === 0 ? field : `${field} ${number}`);

/** Stops early once the field `owner` is gone from the run's hash, since nothing would delete the later pieces. */
export async function storePieces(
  links: Links,
  runId: string,
  field: string,
  value: Buffer,
  { owner, pieceBytes }: { owner: string; pieceBytes: number },
): Promise<void> {
  const key = links.keys.run(runId);
  for (let at = 0, number = 0; at < value.length; at += pieceBytes, number++) {
    const piece = value.subarray(at, at + pieceBytes);
    if (!(await links.toCarry(piece.length).run('store', [key], owner, fieldOf(field, number), piece)))
      return;
  }
}

/** Gives nothing if the value is gone, or has gone meanwhile. */
export async function fetchPieces(links: Links, runId: string, field: string): Promise<Buffer | undefined> {
  const { control, keys, fetches } = links;
  const key = keys.run(runId);
  const pieces: Buffer[] = [];
  const fetchNext = (): Promise<Buffer | null> => {
    const link = links.toCarry(PIECE_BYTES);
    return link.withRetry(() => link.redis.hgetBuffer(key, fieldOf(field, pieces.length)));
  };
  while (pieces.length === 0 || pieces.at(-1)?.length === PIECE_BYTES) {
    const piece = await fetches.add(fetchNext);
    if (piece) pieces.push(piece);
    // If the first piece is still there, the value has just ended with a full one.
    else if (pieces.length > 0 && (await control.withRetry(() => control.redis.hexists(key, field)))) break;
    else return undefined;
  }
  return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
}
