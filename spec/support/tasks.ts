import { viewOf } from '../../lib/codec/integers.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { Results, ResultsWriter } from '../../lib/protocol/results.js';
import { ROW_BYTES, setRow } from '../../lib/protocol/tasks.js';

/** These values as one range, whose first has this index and position. */
export function rangeOf(values, index = 0, position = 0) {
  const pieces = values.map((value) => encodeValue(value));
  const rows = Buffer.alloc(ROW_BYTES * (values.length + 1));
  const block = {
    bytes: Buffer.concat(pieces),
    rows,
    view: viewOf(rows),
    shift: 0,
    firstLine: 0,
  };
  let end = 0;
  pieces.forEach(({ length }, place) => setRow(block.view, ROW_BYTES * (place + 1), end, (end += length), 0));
  return { block, row: 0, count: values.length, index, position, attempt: 1 };
}

/** One range of these encoded results. As in a frame, it does not begin its buffer. */
export function resultsOf(pieces, sums) {
  const writer = new ResultsWriter();
  for (const bytes of pieces) writer.append(bytes, 0, bytes.length, sums);
  const frame = Buffer.concat([Buffer.alloc(3), writer.take().encode()]);
  return Results.decode(frame, undefined, 3);
}
