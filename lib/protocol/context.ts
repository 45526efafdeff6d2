/** The second argument of an action. */
export interface Context<Shared = unknown, State = unknown> {
  /** The task's place in `tasks`, from 0. */
  readonly index: number;
  /** 1 at first, and one more with each retry. */
  readonly attempt: number;
  /** From 1 to the pool's size. A replacement takes over the number. */
  readonly workerId: number;
  /** Aborts when the task is to stop. A loop that never yields can poll `signal.aborted`. */
  readonly signal: AbortSignal;
  /** The job's `shared` value. */
  readonly shared: Shared;
  /** What the module's `setup` returned in this worker. */
  readonly state: State;
  /** For a record of a file: the file, and the physical line on which it starts. Otherwise `undefined`. */
  readonly location?: { readonly file: string; readonly line: number } | undefined;
  /** For `paths` into `mirrored`: where the action may write this task's file, in place of returning its content. Otherwise `undefined`. */
  readonly outputPath?: string | undefined;
  /** Calls the job's `onMessage` in the parent, at once and before this task's outcome. */
  readonly notify: (message: unknown) => void;
}
