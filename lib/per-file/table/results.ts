import { orUndefined } from '../../codec/or-undefined.js';
import { readValue } from '../../codec/read-value.js';
import type { OpenResults } from '../../run/store/store.js';
import { DraftQueue } from '../draft-queue.js';
import { FileTable } from './table.js';

const RESULTS = {
  identity: 'results',
  otherIdentity: 'the checkpoint was made by `write` or `reduce`',
  shape: 'result',
};

/** The table as the checkpoint of `run` and its kin, whose tasks are paths. Each file has made one result. */
export const openResults: OpenResults = async (plan, versions, onError) => {
  const table = await FileTable.open(plan, versions, RESULTS, onError);
  const [{ log, unchanged, note }, { list }] = [table, plan.source.files!];
  const queue = new DraftQueue(onError);
  const sync = (): Promise<void> => queue.drain().then(() => log.sync());
  return {
    note,
    expectedCount: unchanged.size,
    restore(index) {
      const [piece] = unchanged.get(list[index]!)?.pieces ?? [];
      const bytes = piece === undefined ? undefined : log.readPiece(piece);
      // A result whose class is no longer registered is simply made again.
      return bytes && orUndefined(() => ({ result: readValue(bytes), size: bytes.length }));
    },
    save(index, bytes, start, end) {
      const [file, result] = [list[index]!, Buffer.from(bytes.subarray(start, end))];
      void queue.add(undefined, { count: 1, bytes: result.length }, async () => {
        await table.save(file, {
          index,
          succeeded: 1,
          failed: 0,
          written: 0,
          pieces: [log.addPiece([result])],
        });
      });
    },
    forget: () => undefined,
    flush: () => undefined,
    sync,
    async close() {
      try {
        await sync();
        table.commit();
      } finally {
        await log.close();
      }
    },
  };
};
