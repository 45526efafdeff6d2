import { PIECE_BYTES } from '../wire.js';
import type { Links } from './links.js';

// A large value lies in a run's hash in pieces: the first under its field, and the others under that and their number.
// Redis buffers a whole command or answer for each connection, so a value in one piece would cost its size for each host.

const fieldOf = (field: string, number: number): string => (number === 0 ? field : `${field} ${number}`);

/** The last fetch of each host. Answers that were asked for together would add up in Redis's buffer for the connection. */
const lastFetches = new WeakMap<Links, Promise<unknown>>();

export interface Stored {
  key: string;
  field: string;
}

/** Stops early once the field `owner` is gone, since nothing would delete the rest. */
export async function storePieces(
  links: Links,
  { key, field }: Stored,
  owner: string,
  value: Buffer,
  pieceBytes: number,
): Promise<void> {
  for (let at = 0, number = 0; at < value.length; at += pieceBytes, number++) {
    const piece = value.subarray(at, at + pieceBytes);
    if (!(await links.toCarry(piece.length).run('store', [key], owner, fieldOf(field, number), piece)))
      return;
  }
}

/** Gives nothing if the value is gone, or has gone meanwhile. */
export async function fetchPieces(links: Links, { key, field }: Stored): Promise<Buffer | undefined> {
  const pieces: Buffer[] = [];
  while (pieces.length === 0 || pieces.at(-1)?.length === PIECE_BYTES) {
    const piece = await fetchInTurn(links, key, fieldOf(field, pieces.length));
    if (piece) pieces.push(piece);
    else if (pieces.length > 0 && (await exists(links, key, field))) break;
    else return undefined;
  }
  return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
}

function exists({ control }: Links, key: string, field: string): Promise<number> {
  return control.patiently(() => control.redis.hexists(key, field));
}

function fetchInTurn(links: Links, key: string, field: string): Promise<Buffer | null> {
  const fetch = (): Promise<Buffer | null> => {
    const link = links.toCarry(PIECE_BYTES);
    return link.patiently(() => link.redis.hgetBuffer(key, field));
  };
  const fetching = (lastFetches.get(links) ?? Promise.resolve()).then(fetch, fetch);
  // Without the piece, which would otherwise stay in memory.
  lastFetches.set(
    links,
    fetching.then(
      () => undefined,
      () => undefined,
    ),
  );
  return fetching;
}
