import { FailureCauses } from '../run/progress/causes.js';
import type { InputFile } from '../run/source/input-files.js';
import type { Receipt } from '../run/store/store.js';
import type { ColumnArranger } from '../write/arranger.js';
import { indexesIn, renumberRejects } from '../write/reject-line.js';
import type { OrderedRejects } from './ordered-rejects.js';
import type { Entry } from './table/entry.js';
import type { FileTable } from './table/table.js';

function noOutcomes(): { succeeded: number; failed: number; causes: FailureCauses; failedIndexes: number[] } {
  return { succeeded: 0, failed: 0, causes: new FailureCauses(), failedIndexes: [] };
}

/** Lets a run pass over the files that have not changed, and stands in for their outcomes. */
export class Skipper {
  /** Of the files that were passed over. */
  fileCount = 0;
  written = 0;
  #unreported = noOutcomes();

  /** `arranger` has the columns of all files, unless each has its own. `rejects` is missing if the job has none. */
  constructor(
    private readonly table: FileTable,
    private readonly arranger: ColumnArranger | undefined,
    private readonly rejects: OrderedRejects | undefined,
    private readonly listsFailures: boolean,
  ) {
    // The file that gave the columns may be gone, while its rows are still there.
    const kept = table.kept.find(({ generation, columns }) => generation === table.generation && columns);
    if (kept && arranger && !arranger.columns) arranger.adopt(JSON.parse(kept.columns!) as string[]);
  }

  /** Whether `skip` has to wait for the files before this one, since they may give the columns that its rows depend on. */
  needsColumns(file: InputFile): boolean {
    return !!this.arranger && !this.arranger.columns && this.table.unchanged.get(file)?.columns !== undefined;
  }

  /** Gives the count of its tasks, unless it has to be done. `index` is the one that its first task has now. */
  skip(file: InputFile, index: number): number | undefined {
    const entry = this.table.unchanged.get(file);
    if (!entry || !this.#fitsColumns(entry)) return void this.table.unchanged.delete(file);
    const [counts, shift] = [this.#unreported, index - entry.index];
    this.fileCount++;
    this.written += entry.written;
    counts.succeeded += entry.succeeded;
    counts.failed += entry.failed;
    for (const cause of entry.causes ?? []) counts.causes.merge({ ...cause, index: cause.index + shift });
    const pieces = this.rejects || this.listsFailures ? entry.rejects : undefined;
    const lines = pieces?.map((piece) => this.table.log.readPiece(piece)).join('');
    if (lines && this.listsFailures)
      for (const index of indexesIn(lines)) counts.failedIndexes.push(index + shift);
    if (lines && this.rejects) {
      this.rejects.begin(file);
      this.rejects.add(file, renumberRejects(lines, shift, file.name), true);
    }
    return entry.succeeded + entry.failed;
  }

  /** For the files that were passed over since the last call. */
  takeReceipts(): Receipt[] {
    const { succeeded, failed, causes, failedIndexes } = this.#unreported;
    if (succeeded + failed === 0) return [];
    this.#unreported = noOutcomes();
    return [{ kind: 'skipped', succeeded, failed, causes: causes.commonest(Infinity), failedIndexes }];
  }

  #fitsColumns({ columns, givesColumns }: Entry): boolean {
    const { arranger } = this;
    if (!arranger || columns === undefined) return true;
    if (!arranger.columns && givesColumns) arranger.adopt(JSON.parse(columns) as string[]);
    return JSON.stringify(arranger.columns?.names) === columns;
  }
}
