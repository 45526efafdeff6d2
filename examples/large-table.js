// A table laid out as columns. On Linux, all workers share one copy of its buffers.
import { defineAction, isWorker, Reactor } from 'fork-reactor';

function toTable(products) {
  const rows = [...products].sort((a, b) => a.id - b.id);
  const offsets = new Uint32Array(rows.length + 1);
  rows.forEach(({ name }, row) => (offsets[row + 1] = offsets[row] + Buffer.byteLength(name)));
  const names = Buffer.alloc(offsets[rows.length]);
  rows.forEach(({ name }, row) => names.write(name, offsets[row]));
  const ids = Uint32Array.from(rows, ({ id }) => id);
  return { ids, prices: Float64Array.from(rows, ({ price }) => price), names, offsets };
}

export const lookUp = defineAction(import.meta.url, (id, { shared: { ids, prices, names, offsets } }) => {
  let [row, end] = [0, ids.length];
  while (row < end) {
    const middle = (row + end) >>> 1;
    if (ids[middle] < id) row = middle + 1;
    else end = middle;
  }
  if (ids[row] !== id) return undefined;
  return { price: prices[row], name: names.toString('utf8', offsets[row], offsets[row + 1]) };
});

if (!isWorker) {
  const products = Array.from({ length: 200_000 }, (_, n) => ({
    id: 2 * n,
    price: n % 90,
    name: `item ${n}`,
  }));
  console.log(await new Reactor().run({ action: lookUp, tasks: [14, 15], shared: toTable(products) }));
}

// Prints:
// [ { price: 7, name: 'item 7' }, undefined ]
