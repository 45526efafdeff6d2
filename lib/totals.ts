// What `reduce` needs in the parent. `Reactor` gets it through `load-engine.ts`, since few programs use it.

import { fingerprintsOfShared } from './checkpoint/identity.js';
import { FileTotals } from './per-file/file-totals.js';
import { PerFileStore } from './per-file/store.js';
import type { Plan } from './run/job/plan.js';
import type { Store } from './run/store/store.js';
import type { Clock } from './support/clock.js';
import { versionOfMerge } from './write/resume/merge-version.js';
import { TotalTarget } from './write/total-target.js';
import { WriteStore } from './write/write-store.js';

/** A `reduce` is a `write` whose output is a total, so it is ordered, committed and resumed in the same way. */
export function createTotalStore(plan: Plan, clock: Clock): { store: Store; target: { total: unknown } } {
  const { spec, checkpoint } = plan;
  const { add, initial, fn } = spec.fold!;
  const given = plan.merge!;
  const merge = (earlier: unknown, later: unknown): unknown =>
    plan.inCallerContext(() => given(earlier, later));
  const name = add.kind === 'export' ? add.name : fn!.name;
  const identity = checkpoint && { kind: 'total', initial: fingerprintsOfShared(initial).exact, add: name };
  const version = checkpoint === undefined ? {} : versionOfMerge(given);
  if (plan.incremental) {
    const target = new FileTotals({
      initial,
      merge,
      identity,
      version,
      checkpoint: checkpoint!,
      warn: spec.warn,
    });
    return { store: new PerFileStore(plan, target, clock), target };
  }
  const target = new TotalTarget(initial, merge, checkpoint, spec.warn);
  const otherIdentity = 'it was made with another "initial" or "add", or by a `write`';
  const aheadPath = checkpoint && `${checkpoint}.partial-ahead`;
  return {
    store: new WriteStore(plan, { targets: [target], identity, otherIdentity, version, aheadPath }, clock),
    target,
  };
}
