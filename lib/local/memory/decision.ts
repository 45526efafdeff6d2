/** Memory that is kept free for the parent, and for growth since the last reading. */
const HEADROOM_MB = 16;

/** What a worker's tasks have been seen to need at most, and how much of that it holds now. */
export interface Footprint {
  readonly needMb: number;
  readonly heldMb: number;
}

export interface MemoryFacts {
  /** What the cgroup or the machine has left. */
  readonly leftMb: number;
  /** The worker that would take the task. One that has yet to be forked holds nothing. */
  readonly candidate: Footprint;
  readonly busy: readonly Footprint[];
  /** Idle workers other than the candidate. */
  readonly idleCount: number;
  /** Workers that are on their way out, and still hold their memory. */
  readonly leavingCount: number;
  /** The most workers that may be busy, after kills for memory. */
  readonly ceiling: number;
}

/** `wait` is for memory that is about to come back, and `hold` for a real shortage. No decision kills a task. */
export type MemoryDecision = 'start' | 'dismissIdle' | 'wait' | 'hold';

/** How many of the busy workers can go on once each has grown to its need. The others stop after their batch. */
export function countThatFit(leftMb: number, busy: readonly Footprint[]): number {
  let roomMb = busy.reduce((sum, { heldMb }) => sum + heldMb, leftMb - HEADROOM_MB);
  const fitting = busy.filter(({ needMb, heldMb }) => (roomMb -= Math.max(needMb, heldMb)) >= 0);
  return Math.max(1, fitting.length);
}

/** Decides whether there is memory for one more task, given that the running ones may yet grow to their need. */
export function decideOnMemory({
  leftMb,
  candidate,
  busy,
  idleCount,
  leavingCount,
  ceiling,
}: MemoryFacts): MemoryDecision {
  const growthOf = ({ needMb, heldMb }: Footprint): number => Math.max(0, needMb - heldMb);
  const wantedMb = busy.reduce(
    (sum, footprint) => sum + growthOf(footprint),
    growthOf(candidate) + HEADROOM_MB,
  );
  if (wantedMb <= leftMb && busy.length < ceiling) return 'start';
  if (idleCount > 0) return 'dismissIdle';
  if (leavingCount > 0) return 'wait';
  return busy.length === 0 ? 'start' : 'hold';
}
