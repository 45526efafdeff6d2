// The work of the benchmark of files, and each contestant's way to do it for a piece of a file.
import { hash } from 'node:crypto';
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';

const DAYS = ['Sun', 'Mon', 'Tue', 'Wed', 'Thu', 'Fri', 'Sat'];

function summarize({ id, customer, placedAt }, total) {
  const placed = new Date(placedAt);
  return {
    id: Number(id),
    customer: hash('sha1', customer.trim().toLowerCase()).slice(0, 12),
    day: DAYS[placed.getUTCDay()],
    due: new Date(placed.getTime() + 30 * 86_400_000).toISOString().slice(0, 10),
    total: total.toFixed(2),
  };
}

export const ofJson = (order) =>
  summarize(
    order,
    order.items.reduce((sum, { price, count }) => sum + price * count, 0),
  );
export const ofRow = (row) => summarize(row, Number(row.price) * Number(row.count));

/** The same, repeated until it takes about 100 µs. */
export function ofJsonSlowly(order) {
  for (let round = 1; round < 30; round++) ofJson(order);
  return ofJson(order);
}

/** About the least that a real job does with a record. It suits both JSON and CSV. */
export function ofLight({ id, ts, user, city, amount, path }) {
  const item = Number(/items\/(\d+)/.exec(path)[1]);
  return {
    id: Number(id),
    day: ts.slice(0, 10),
    user: user.toUpperCase(),
    city,
    cents: Math.round(amount * 100),
    item,
  };
}

/** A total by key, and how two of them are joined. */
export const addOrder = (totals, { city, cents }) => totals.set(city, (totals.get(city) ?? 0) + cents);
export const mergeOrders = (totals, later) =>
  [...later].reduce((all, [city, cents]) => addOrder(all, { city, cents }), totals);

/** As `ofLight`, with one of 40 keys. */
export const ofLightWithKey = (order) => Object.assign(ofLight(order), { shop: order.id % 40 });

/** The same, with as many keys as `shared` says. */
export const ofLightWithShop = (order, { shared }) =>
  Object.assign(ofLight(order), { shop: order.id % shared });

function linesOfFile(path) {
  const bytes = readFileSync(path);
  return (path.endsWith('.gz') ? gunzipSync(bytes) : bytes).toString().split('\n');
}

/** For piscina: the output for a whole file, which the worker reads for itself. */
export function ofFile(path) {
  let text = '';
  for (const line of linesOfFile(path)) if (line) text += `${JSON.stringify(ofLight(JSON.parse(line)))}\n`;
  return text;
}

/** For piscina: the totals of a whole file. */
export function totalsOfFile(path) {
  const totals = new Map();
  for (const line of linesOfFile(path)) if (line) addOrder(totals, ofLight(JSON.parse(line)));
  return totals;
}

/** For piscina: the output for a range of whole lines, which the worker reads for itself. */
export function ofPiece({ path, start, end, fn }) {
  const [fd, bytes] = [openSync(path), Buffer.allocUnsafe(end - start)];
  readSync(fd, bytes, 0, bytes.length, start);
  closeSync(fd);
  const action = { ofJson, ofLight }[fn];
  let text = '';
  for (const line of bytes.toString().split('\n'))
    if (line) text += `${JSON.stringify(action(JSON.parse(line)))}\n`;
  return text;
}
