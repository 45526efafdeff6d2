import type { WorkerProcess } from '../../process/process.js';
import { type Environment, type Report, scopeOf } from '../../protocol/messages.js';
import type { ActionSpec } from '../lane/action-spec.js';
import type { Lane } from '../lane/lane.js';
import type { SharedValues } from '../lane/shared-values.js';

/** The actions that one worker has open. It sends the commands that open and close them, and their environments. */
export class OpenActions implements Iterable<ActionSpec> {
  readonly #actions = new Map<ActionSpec, { answersClose: boolean }>();
  /** The environment that the worker was last sent for single calls. */
  #environmentOfCalls: Environment | undefined;
  /** How far the action that is being opened has got with mapping its `shared`. After a refusal, it is sent a copy. */
  #mapping: 'none' | 'asked' | 'refused' = 'none';

  constructor(
    private readonly process: WorkerProcess,
    private readonly sharedValues: SharedValues,
  ) {}

  [Symbol.iterator](): Iterator<ActionSpec> {
    return this.#actions.keys();
  }

  get isEmpty(): boolean {
    return this.#actions.size === 0;
  }

  has(action: ActionSpec): boolean {
    return this.#actions.has(action);
  }

  /** Whether the worker has a teardown to run for it, or output to pass on, and will report when that is done. */
  owesClosing(action: ActionSpec): boolean {
    return this.#actions.get(action)?.answersClose === true;
  }

  withId(id: number): ActionSpec | undefined {
    return [...this].find((action) => action.id === id);
  }

  /** Sends what the worker lacks for the tasks of `lane`. Gives false if it has to open the action first. */
  prepareFor(lane: Lane): boolean {
    const { action } = lane;
    const scopeId = scopeOf(action.id, action.mode);
    const isOpen = this.has(action);
    const environment = lane.environment();
    // Scope 0 is that of all single calls. A run's environment never changes, so it is sent only with the action.
    if (scopeId === 0 ? environment !== this.#environmentOfCalls : !isOpen)
      this.process.send({ type: 'environment', scopeId, environment });
    if (scopeId === 0) this.#environmentOfCalls = environment;
    if (isOpen) return true;
    const mayMap = this.#mapping !== 'refused';
    const isAsked = this.sharedValues.send(this.process, action.command, action.settings.shared, mayMap);
    this.#mapping = isAsked ? 'asked' : 'none';
    return false;
  }

  /** The worker has begun to open the action, or else has said that it cannot map its `shared`. */
  sharedArrived(hasArrived: boolean): void {
    if (this.#mapping === 'asked') this.sharedValues.noteMapping(hasArrived);
    this.#mapping = hasArrived ? 'none' : 'refused';
  }

  opened(action: ActionSpec, report: Report & { type: 'opened' }): void {
    this.#actions.set(action, report);
    action.opened(report, this.process.pid);
  }

  /** Tells the worker to close `action`. Gives false if its `closed` report has to be awaited. */
  close(action: ActionSpec): boolean {
    this.process.send({ type: 'close', actionId: action.id });
    return !this.owesClosing(action) && this.#actions.delete(action);
  }

  closed(action: ActionSpec): void {
    this.#actions.delete(action);
  }
}
