import { readValue } from '../codec/read-value.js';
import { checkTotal, totalsIn } from '../protocol/fold.js';
import type { CodeVersion, Warn } from '../protocol/messages.js';
import { paced } from '../support/pacer.js';
import { encodeTotal } from '../write/total-target.js';
import type { Draft, DraftRequest, FileOutput, Published } from './output.js';
import type { FileTable } from './table/table.js';

export interface TotalSpec {
  readonly initial: Buffer;
  readonly merge: (earlier: unknown, later: unknown) => unknown;
  readonly identity: unknown;
  readonly version: CodeVersion;
  readonly checkpoint: string;
  readonly warn: Warn;
}

/** The output of `reduce`. The total of each input stays in the checkpoint, and a run merges them all anew. */
export class FileTotals implements FileOutput {
  readonly name = 'The total';
  readonly passesErrors = true;
  readonly shape = 'total';
  readonly otherIdentity = '"initial" or "add" has changed';
  readonly identity: unknown;
  readonly version: CodeVersion;
  total: unknown;

  constructor(private readonly spec: TotalSpec) {
    this.identity = spec.identity;
    this.version = spec.version;
  }

  open(): Promise<void> {
    return Promise.resolve();
  }

  draft(request: DraftRequest): Draft {
    let own: { total: unknown } | undefined;
    const write = (ranges: Buffer[]): Promise<void> => {
      for (const bytes of ranges)
        for (const later of totalsIn(bytes)) own = { total: own ? this.#merge(own.total, later) : later };
      return Promise.resolve();
    };
    return {
      write,
      finish: async (ranges) => {
        await write(ranges);
        const { checkpoint, warn } = this.spec;
        return { pieces: own ? [request.keep([encodeTotal(own.total, checkpoint, warn)])] : [] };
      },
    };
  }

  prepare(table: FileTable | undefined): Promise<void> {
    this.total = readValue(this.spec.initial);
    return paced(table!.standing, ({ pieces = [] }) => {
      for (const piece of pieces)
        this.total = this.#merge(this.total, readValue(table!.log.readPiece(piece)));
    });
  }

  publish(): Promise<Published> {
    return Promise.resolve({});
  }

  close(): void {}

  #merge(earlier: unknown, later: unknown): unknown {
    return checkTotal('merge', this.spec.merge(earlier, later), earlier);
  }
}
