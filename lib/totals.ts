// What `reduce` needs in the parent. `Reactor` gets it through `load-engine.ts`, since few programs use it.

import { fingerprintsOfShared } from './checkpoint/identity.js';
import { textOf } from './codec/class-traits.js';
import { codeHashOf, MERGE_ENTRY } from './protocol/code-version.js';
import type { Plan } from './run/job/plan.js';
import type { Store } from './run/store/store.js';
import type { Clock } from './support/clock.js';
import { TotalTarget } from './write/total-target.js';
import { WriteStore } from './write/write-store.js';

/** A `reduce` is a `write` whose output is a total, so it is ordered, committed and resumed in the same way. */
export function createTotalStore(plan: Plan, clock: Clock): { store: Store; target: { total: unknown } } {
  const { spec, checkpoint } = plan;
  const { add, initial, fn } = spec.fold!;
  const merge = plan.merge!;
  const target = new TotalTarget(
    initial,
    (earlier, later) => plan.inCallerContext(() => merge(earlier, later)),
    checkpoint,
    spec.warn,
  );
  const name = add.kind === 'export' ? add.name : fn!.name;
  const output = {
    targets: [target],
    identity: checkpoint && { kind: 'total', initial: fingerprintsOfShared(initial).exact, add: name },
    otherIdentity: 'it was made with another "initial" or "add", or by a `write`',
    version: { [MERGE_ENTRY]: codeHashOf(textOf(merge)) },
  };
  return { store: new WriteStore(plan, output, clock), target };
}
