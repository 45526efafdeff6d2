import { StringDecoder } from 'node:string_decoder';
import {
  MARKER_START,
  MAX_MARKER_LENGTH,
  type OutputOwner,
  parseMarker,
} from '../../protocol/output-marker.js';

const START = Buffer.from(MARKER_START);

/** Cuts the bytes of one pipe at its markers. */
export class MarkedOutput {
  #owner: OutputOwner | undefined;
  /** The end of the last chunk, where that may be the beginning of a marker. */
  #undecided: Buffer = Buffer.alloc(0);
  readonly #decoders = { stdout: new StringDecoder(), stderr: new StringDecoder() };

  constructor(
    private readonly onText: (text: string, owner: OutputOwner) => void,
    private readonly onUnmarked: (bytes: Buffer) => void,
  ) {}

  push(chunk: Buffer): void {
    const bytes = this.#undecided.length > 0 ? Buffer.concat([this.#undecided, chunk]) : chunk;
    let given = 0;
    let rest = bytes.length;
    for (let at = bytes.indexOf(0); at >= 0; at = bytes.indexOf(0, Math.max(at + 1, given))) {
      const head = bytes.subarray(at, at + START.length);
      if (!head.equals(START.subarray(0, head.length))) continue;
      const end = bytes.indexOf(0, at + 1);
      if ((end < 0 ? bytes.length : end) - at > MAX_MARKER_LENGTH) continue;
      if (end < 0) {
        rest = at;
        break;
      }
      this.#give(bytes.subarray(given, at));
      this.#owner = parseMarker(bytes.toString('latin1', at + START.length, end));
      given = end + 1;
    }
    this.#give(bytes.subarray(given, rest));
    this.#undecided = bytes.subarray(rest);
  }

  end(): void {
    this.#give(this.#undecided);
    this.#undecided = Buffer.alloc(0);
  }

  #give(bytes: Buffer): void {
    const owner = this.#owner;
    if (bytes.length === 0) return;
    if (!owner) return this.onUnmarked(bytes);
    const text = this.#decoders[owner.stream].write(bytes);
    if (text) this.onText(text, owner);
  }
}
