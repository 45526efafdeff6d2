import { encodeValue } from '../../codec/write-value.js';
import { BatchReader, BatchWriter } from '../../protocol/batch.js';
import type { Layout } from '../../protocol/formats.js';
import type { Block, TaskRange } from '../../protocol/tasks.js';
import type { WireAdapter } from './adapter.js';
import { wire5 } from './wire-5.js';

/** Up to version 4, a batch has one file, which it names within its layout. */
export const wire4: WireAdapter = {
  ...wire5,
  version: 4,
  openMark: '4',
  specField: 'spec4',
  spansFiles: false,
  encodeBatch({ ranges, columns }) {
    const writer = new BatchWriter();
    writer.text(writeLayout(ranges[0]!.block));
    writer.text(columns);
    for (const tasks of ranges) writer.range(tasks);
    return Buffer.concat(writer.end());
  },
  decodeBatch(bytes) {
    const reader = new BatchReader(bytes);
    const { file, layout } = readLayout(reader.text());
    const columns = reader.text();
    const ranges: TaskRange[] = [];
    while (reader.hasMore) ranges.push(reader.range(file, layout));
    return { ranges, columns };
  },
  createReportEncoder: () => (number, events) => encodeValue({ version: 4, number, events }),
};

/** Encoded values have the empty text. */
export function writeLayout({ file, layout }: Block): string {
  return layout ? JSON.stringify({ ...layout, file }) : '';
}

export function readLayout(text: string): Pick<Block, 'file' | 'layout'> {
  const layout = text ? (JSON.parse(text) as Layout & { file: string }) : undefined;
  return { file: layout?.file, layout };
}
