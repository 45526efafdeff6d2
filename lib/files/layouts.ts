import { exactFingerprint } from '../checkpoint/fingerprint.js';
import type { Layout } from '../protocol/formats.js';

/** Gives a function that adds the seed to a layout. Files in a row that are read alike get the same object. */
export function layoutSeeder(): (layout: Layout) => Layout {
  let last: { text: string; seeded: Layout } | undefined;
  return (layout) => {
    const text = JSON.stringify(layout);
    if (last?.text === text) return last.seeded;
    const { kind, ...rest } = JSON.parse(text) as Layout;
    // Checkpoints store sums of this seed, so the empty name has to stay in its place.
    const seed = exactFingerprint({ kind, file: '', ...rest }) | 0;
    return (last = { text, seeded: { ...layout, seed } }).seeded;
  };
}
