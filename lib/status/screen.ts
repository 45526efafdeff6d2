import { createLogUpdate } from 'log-update';
import wrapAnsi from 'wrap-ansi';
import type { RunSnapshot } from '../run/run-log.js';
import { systemClock } from '../support/clock.js';
import { drawPanel } from './panel.js';

const REDRAW_MS = 125;
const MAX_HELD_BYTES = 64 * 1024;

type Write = (chunk: string | Uint8Array, callback?: (error?: Error | null) => void) => boolean;

function rowsOf(line: string, columns: number): string[] {
  return wrapAnsi(line, columns, { hard: true, trim: false, wordWrap: false }).split('\n');
}

/**
 * The live lines at the foot of the terminal, for all runs that show progress. The cursor is never hidden,
 * so no signal handler is needed to show it again, and not even `kill -9` can leave it hidden.
 */
export class Screen {
  readonly panels = new Set<() => RunSnapshot>();
  readonly #update: ReturnType<typeof createLogUpdate>;
  readonly #undo: (() => void)[] = [];
  readonly #write: Write = process.stderr.write.bind(process.stderr);
  #lines: string[] = [];
  #drawnColumns = 0;

  constructor() {
    const { stderr, stdout } = process;
    const target = {
      write: this.#write,
      isTTY: true,
      get columns(): number {
        return stderr.columns || 80;
      },
      get rows(): number {
        return stderr.rows || 24;
      },
    };
    this.#update = createLogUpdate(target as unknown as NodeJS.WriteStream, { showCursor: true });
    for (const stream of [stdout, stderr]) if (stream.isTTY) this.#divert(stream);
    const redraw = (): void => this.draw();
    stderr.on('resize', redraw);
    this.#undo.push(() => stderr.off('resize', redraw), systemClock.every(REDRAW_MS, redraw));
  }

  draw(): void {
    const { stderr, env } = process;
    const columns = stderr.columns || 80;
    if (columns !== this.#drawnColumns) this.#erase();
    // The last row is the cursor's, and writing in the last column makes some terminals wrap.
    const rows = Math.max(1, (stderr.rows || 24) - 1);
    const space = {
      columns: Math.max(1, columns - 1),
      rows: Math.max(1, Math.floor(rows / this.panels.size)),
      hasColor: !env.NO_COLOR && stderr.hasColors(),
    };
    this.#lines = [...this.panels]
      .flatMap((snapshot) => drawPanel(snapshot(), space))
      .slice(0, rows)
      .map((line) => rowsOf(line.slice(0, 8 * columns), space.columns)[0] ?? '');
    this.#drawnColumns = columns;
    if (this.#lines.length > 0) this.#update(this.#lines.join('\n'));
  }

  close(): void {
    this.#erase();
    for (const undo of this.#undo) undo();
  }

  #erase(): void {
    if (this.#lines.length === 0) return;
    const columns = process.stderr.columns || 80;
    this.#update.clear();
    // A terminal that has been narrowed has wrapped the old lines, of which log-update knows nothing.
    const lines = columns < this.#drawnColumns ? this.#lines : [];
    const wrapped = lines.flatMap((line) => rowsOf(line, columns)).length - lines.length;
    if (wrapped > 0) this.#write('\x1b[1A\x1b[2K'.repeat(wrapped));
    this.#lines = [];
  }

  /** Puts what anyone writes to `stream` above the live lines. A line that is not finished waits. */
  #divert(stream: NodeJS.WriteStream): void {
    const own = Object.getOwnPropertyDescriptor(stream, 'write');
    const write: Write = stream.write.bind(stream);
    let held: Buffer = Buffer.alloc(0);
    let isDiverted = true;
    const diverted = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      const encoding = typeof rest[0] === 'string' ? (rest[0] as BufferEncoding) : undefined;
      const callback = rest.find((argument) => typeof argument === 'function') as Parameters<Write>[1];
      const text = Buffer.concat([held, typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk]);
      const end = isDiverted && text.length <= MAX_HELD_BYTES ? text.lastIndexOf('\n') + 1 : text.length;
      held = text.subarray(end);
      if (end > 0) this.#erase();
      return write(text.subarray(0, end), callback);
    };
    const release = (): void => {
      isDiverted = false;
      if (held.length > 0) diverted('\n');
    };
    stream.write = diverted;
    process.on('exit', release);
    this.#undo.push(() => {
      process.off('exit', release);
      release();
      // If other code has since wrapped `write` too, restoring it would remove that wrapper. `diverted` then stays, and holds nothing back.
      if (stream.write !== diverted) return;
      if (own) Object.defineProperty(stream, 'write', own);
      else Reflect.deleteProperty(stream, 'write');
    });
  }
}
