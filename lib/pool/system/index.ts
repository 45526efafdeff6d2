import { systemClock } from '../../clock.js';
import { limitsOf, type WorkerOptions } from '../options.js';
import { Team } from '../team.js';
import { Child } from './child.js';
import { usableCpus } from './cpus.js';
import { loadQueue } from './dependencies.js';
import { planLaunch } from './launch-plan.js';

/** A team of real processes, on the real clock. */
export function createTeam(size: number | undefined, options: WorkerOptions): Team {
  const plan = planLaunch(options);
  return new Team(size ?? usableCpus(), limitsOf(options), {
    launch: (workerId, listener) => new Child(workerId, plan, listener),
    clock: systemClock,
    loadQueue,
    warn: (message) => process.emitWarning(message, 'ForkReactorWarning'),
  });
}
