import { seedOf } from '../checkpoint/fingerprint.js';
import type { Layout } from '../protocol/formats.js';

/** Gives a function that adds the seed to a layout. Files in a row that are read alike get the same object. */
export function layoutSeeder(): (layout: Layout) => Layout {
  let last: { text: string; seeded: Layout } | undefined;
  return (layout) => {
    const text = JSON.stringify(layout);
    if (last?.text === text) return last.seeded;
    return (last = { text, seeded: { ...layout, seed: seedOf(layout) } }).seeded;
  };
}
