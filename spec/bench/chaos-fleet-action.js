import { setTimeout as pause } from 'node:timers/promises';
import { defineAction } from 'fork-reactor';

export function setup() {
  if (process.env.IS_BROKEN) throw new Error('this host is broken on purpose');
}

export const price = ({ id, item, cents }) => ({ id, item: item.toUpperCase(), total: cents * (id % 7) });

/** It sleeps, so that a small machine can hold many hosts. One order in 500 outlasts a closing host's deadline. */
export const priceSlowly = defineAction(import.meta.url, async (order) => {
  await pause(order.id % 500 === 0 ? 1500 : 5);
  return price(order);
});
