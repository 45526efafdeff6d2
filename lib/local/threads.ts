import type { Environment } from '../protocol/messages.js';

/** The variables by which native libraries and programs are told how many threads to start. */
const THREAD_VARIABLES = [
  'OMP_NUM_THREADS',
  'OPENBLAS_NUM_THREADS',
  'MKL_NUM_THREADS',
  'BLIS_NUM_THREADS',
  'VECLIB_MAXIMUM_THREADS',
  'RAYON_NUM_THREADS',
  'GOMAXPROCS',
  'VIPS_CONCURRENCY',
];

export interface Load {
  readonly cpuCount: number;
  readonly workerCount: number;
  /** `undefined` if it is not known. */
  readonly taskCount?: number | undefined;
}

/** Left alone, every worker would start a thread for every core. A variable that the user has named stays as it is. */
export function withThreadShare(
  environment: Environment,
  { cpuCount, workerCount, taskCount = Infinity }: Load,
): Environment {
  if (workerCount === 1 || taskCount < cpuCount) return environment;
  const share = String(Math.max(1, Math.floor(cpuCount / workerCount)));
  const shares = Object.fromEntries(THREAD_VARIABLES.map((name) => [name, share]));
  return { ...environment, variables: { ...shares, ...environment.variables } };
}
