import type { OutputFormat } from '../protocol/formats.js';
import { type Columns, type Format, type Formatter, standInOf } from './format.js';
import { formatOf } from './index.js';
import { keyMaker, MAX_KEYS } from './partition-key.js';
import { insertTag, PieceKind, tagOf, TagReader } from './tagged-text.js';

export interface PartitionedFormat extends OutputFormat {
  readonly kind: 'partitioned';
  readonly file: OutputFormat;
  readonly by: readonly string[];
}

type Writing<Output extends OutputFormat = OutputFormat> = Pick<
  Format<object, never, Output>,
  'identityOf' | 'prefixOf' | 'formatter' | 'columnsOf'
>;

/** Writes records as their own format does, each behind a tag with its key. */
const partitioned: Writing<PartitionedFormat> = {
  identityOf: (output) => ({ ...output, file: identityOf(output.file) }),

  prefixOf: ({ file }) => headerOf(file, ''),

  formatter({ file, by }, columns, warn): Formatter {
    const inner = formatOf(file).formatter(file, columns, warn);
    const keyOf = keyMaker(by, formatOf(file).columnsOf?.(file, undefined)?.names);
    const keyBytes = new Map<string, Buffer>();
    return {
      write(out, value) {
        const before = out.length;
        if (!inner.write?.(out, value)) return false;
        const key = keyOf(value);
        let bytes = keyBytes.get(key);
        if (!bytes && keyBytes.size === MAX_KEYS) keyBytes.clear();
        if (!bytes) keyBytes.set(key, (bytes = Buffer.from(key)));
        insertTag(out, out.length - before, bytes);
        return true;
      },
      format(value) {
        const hasStandIn =
          by.length > 0 && typeof (value as { toJSON?: unknown } | null)?.toJSON === 'function';
        // The text and the key have to come from the same call of `toJSON`.
        const record = hasStandIn ? standInOf(value) : value;
        const text = inner.format(hasStandIn ? { toJSON: () => record } : value);
        const key = keyOf(record);
        return tagOf(Buffer.byteLength(text) + 1, PieceKind.Record, key) + text;
      },
      get keys() {
        return inner.keys ?? '';
      },
    };
  },

  columnsOf({ file }, names): Columns | undefined {
    const inner = formatOf(file).columnsOf?.(file, names);
    return (
      inner && {
        names: inner.names,
        headerRow: (warn) => headerOf(file, inner.headerRow(warn)),
        rearrange(keys, records) {
          const pieces: Buffer[] = [];
          for (const reader = new TagReader(records); reader.next();) {
            const text = inner.rearrange(keys, records.subarray(reader.textStart, reader.end));
            pieces.push(Buffer.from(tagOf(text.length, PieceKind.Record, reader.key)), text);
          }
          return Buffer.concat(pieces);
        },
      }
    );
  },
};

/** What each file begins with. It replaces any earlier one. */
function headerOf(file: OutputFormat, row: string): string {
  const text = (formatOf(file).prefixOf?.(file) ?? '') + row;
  return text && tagOf(Buffer.byteLength(text), PieceKind.Header) + text;
}

/** How an output is written: in a format of its own, or as a folder of such files. */
export function writingOf(output: OutputFormat): Writing {
  return output.kind === 'partitioned' ? partitioned : formatOf(output);
}

/** What a checkpoint knows an output's format by. */
export function identityOf(output: OutputFormat): unknown {
  return writingOf(output).identityOf?.(output) ?? output;
}
