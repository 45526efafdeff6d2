import type { Receipt } from '../run/store/store.js';
import type { Unit } from './unit.js';

/** The units that lack an outcome, in the order of their files. */
export class OpenUnits {
  /** How many outcomes wait in all of them together, and their size. */
  waitingCount = 0;
  waitingBytes = 0;
  /** V8 keeps the values of a map's outgrown tables alive until its next full collection, so each is in a slot that is emptied. */
  #slots = new Map<string, { unit: Unit | undefined }>();
  readonly #touched: Unit[] = [];

  get size(): number {
    return this.#slots.size;
  }

  get first(): Unit | undefined {
    return this.#slots.values().next().value?.unit;
  }

  get(name: string): Unit | undefined {
    return this.#slots.get(name)?.unit;
  }

  add(unit: Unit): void {
    // A map that has grown old while it waited would keep its outgrown tables too.
    if (this.#slots.size === 0) this.#slots = new Map();
    this.#slots.set(unit.file.name, { unit });
  }

  remove({ file }: Unit): void {
    this.#slots.get(file.name)!.unit = undefined;
    this.#slots.delete(file.name);
  }

  /** Every change of a unit goes through here, and marks it as touched. */
  change<T>(unit: Unit, change: (unit: Unit) => T): T {
    const { count, bytes } = unit.waiting;
    const result = change(unit);
    this.waitingCount += unit.waiting.count - count;
    this.waitingBytes += unit.waiting.bytes - bytes;
    if (!unit.isTouched) this.#touched.push(unit);
    unit.isTouched = true;
    return result;
  }

  /** It stays marked until its `isTouched` is cleared. */
  takeTouched(): Unit | undefined {
    return this.#touched.shift();
  }

  /** If the next task of this unit has the first record, its keys become the columns. They `areShared` if all units have those. */
  inferColumns(first: Unit | undefined, areShared: boolean): Receipt[] {
    if (!first?.waiting.givesColumns(first.nextPosition)) return [];
    const receipts = this.change(first, ({ waiting }) => [...waiting.inferColumns(first.nextPosition)]);
    if (!areShared || !first.arranger.columns) return receipts;
    first.givesColumns = true;
    const others = [...this.#slots.values()].flatMap(({ unit }) =>
      this.change(unit!, ({ waiting }) => [...waiting.arrangeWaiting()]),
    );
    return [...receipts, ...others];
  }
}
