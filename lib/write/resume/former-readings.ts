import { seedOf } from '../../checkpoint/fingerprint.js';
import { orUndefined } from '../../codec/or-undefined.js';
import type { FormerLayout, Parse } from '../../formats/format.js';
import { formatOf } from '../../formats/index.js';
import { RecordHasher, type TaskHash } from '../../formats/task-hash.js';
import type { Layout } from '../../protocol/formats.js';
import { type Block, eachTaskOf, type TaskRange } from '../../protocol/tasks.js';

export interface FormerReading extends FormerLayout {
  /** By how much the hash of the records so far was greater then. */
  readonly shift: TaskHash;
}

/**
 * A record's hash covers its layout, which can change while the record reads the same. This follows the ways in which an
 * earlier run may have read the records. Most layouts have none, and cost nothing.
 */
export class FormerReadings {
  /** Those that give the same values as this run, up to the current record. */
  list: FormerReading[] = [];
  readonly #hasher = new RecordHasher();
  readonly #parsers = new WeakMap<Layout, Parse>();
  #block: Block | undefined;
  #formers: FormerLayout[] = [];

  /** Without failures, the earlier run has parsed every record, so none needs to be tried. */
  constructor(private readonly hadFailures: boolean) {}

  /** Records come in input order. `hash` is theirs in this run. */
  add(records: TaskRange, hash: TaskHash): void {
    if (records.block.file !== this.#block?.file) this.#beginFile(records.block);
    if (this.list.length === 0) return;
    this.list = this.list.filter(({ layout }) => this.readsAlike(records, layout));
    for (const { layout, shift } of this.list) {
      this.#hasher.addTo(shift, withLayout(records, layout));
      shift.low = (shift.low - hash.low) | 0;
      shift.high = (shift.high - hash.high) | 0;
    }
  }

  /** False if a record that was malformed then has a value now. */
  readsAlike(records: TaskRange, former: Layout): boolean {
    if (!this.hadFailures) return true;
    const [then, now] = [this.#parserOf(former), this.#parserOf(records.block.layout!)];
    for (const task of eachTaskOf([records]))
      if (!orUndefined(() => [then(task)]) && orUndefined(() => [now(task)])) return false;
    return true;
  }

  /** Options hold for all files, but only the last can have grown without moving other records. */
  #beginFile(block: Block): void {
    const [{ layout }, none] = [block, { low: 0, high: 0 }];
    const carried = this.#block ? this.list.find(({ hasGrown }) => !hasGrown)?.shift : none;
    if (layout && layout !== this.#block?.layout) {
      const formers = formatOf(layout).formerLayouts?.(layout) ?? [];
      this.#formers = formers.map((each) => ({
        ...each,
        layout: { ...each.layout, seed: seedOf(each.layout) },
      }));
    }
    this.#block = block;
    this.list = this.#formers.flatMap((former) => {
      const shift = former.hadOtherOptions ? carried : none;
      return shift ? { ...former, shift: { ...shift } } : [];
    });
  }

  #parserOf(layout: Layout): Parse {
    const parse = this.#parsers.get(layout) ?? formatOf(layout).parser(layout, () => undefined);
    this.#parsers.set(layout, parse);
    return parse;
  }
}

export function withLayout<Range extends TaskRange>(records: Range, layout: Layout | undefined): Range {
  return { ...records, block: { ...records.block, layout } };
}
