import type { CallSite } from '../call-site.js';
import type { TaskError } from '../errors.js';
import type { Work } from '../pool/executor.js';
import type { Source } from './source.js';
import type { Progress } from './progress.js';

/** All that one run is to do, checked and with its defaults filled in. */
export interface Plan {
  readonly work: Work;
  readonly source: Source;
  readonly site: CallSite;
  readonly stopOnError: boolean;
  readonly retries: number;
  readonly retryDelayMs: number;
  readonly checkpoint: string | undefined;
  readonly signal: AbortSignal | undefined;
  readonly onProgress: ((progress: Progress) => unknown) | undefined;
  readonly onTaskError: ((error: TaskError) => unknown) | undefined;
  readonly onMessage: ((message: unknown, index: number) => unknown) | undefined;
}
