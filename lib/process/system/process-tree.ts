import { readdirSync } from 'node:fs';
import { orUndefined } from '../../codec/or-undefined.js';
import { systemClock } from '../../support/clock.js';
import { readSystemFile } from './system-file.js';

/** The workers of a pool are measured together, and can share one listing of the processes. */
const SHARED_LISTING_MS = 10;
/** After this long without a listing, a known id may have gone to a new process. */
const TRUSTED_LISTING_MS = 10_000;
/** A program can start another while it is being killed, so killing takes rounds. */
const MAX_KILL_ROUNDS = 10;

interface ProcessStat {
  parent: number;
  group: number;
  /** The id of its Unix session, which is that of the session's first process. */
  leader: number;
}

// Reading the stat of every process takes milliseconds, so each is read at most once, and only if it is new enough.
let processes = new Map<number, { listingNumber: number; stat?: ProcessStat | undefined }>();
let listingCount = 0;
let listedAt = -Infinity;

/** Lists the system's processes, unless the last listing is younger than `maxAgeMs`. Gives the listing's serial number. */
export function listProcesses(maxAgeMs = 0): number {
  const now = systemClock.now();
  if (process.platform !== 'linux' || now - listedAt < maxAgeMs) return listingCount;
  const known = now - listedAt < TRUSTED_LISTING_MS ? processes : undefined;
  const pids = (orUndefined(() => readdirSync('/proc')) ?? []).map(Number).filter(Boolean);
  const listingNumber = ++listingCount;
  processes = new Map(pids.map((pid) => [pid, known?.get(pid) ?? { listingNumber }]));
  listedAt = now;
  return listingNumber;
}

function statOf(pid: number): ProcessStat | undefined {
  const text = readSystemFile(`/proc/${pid}/stat`);
  // The program's name comes before these fields, in brackets, and can hold anything.
  const [, parent, group, leader] = text.slice(text.lastIndexOf(')') + 2).split(' ', 4);
  return leader ? { parent: Number(parent), group: Number(group), leader: Number(leader) } : undefined;
}

function killGroup(group: number): void {
  orUndefined(() => process.kill(-group, 'SIGKILL'));
}

/**
 * A worker and the programs that its tasks have started. The worker leads a Unix session, in which a program such as
 * `timeout` makes a process group of its own. Only Linux lists those, so elsewhere the tree is the worker's group.
 */
export class ProcessTree {
  /** `listingBefore` is what `listProcesses` gave just before the fork. No process in that listing can be a member. */
  constructor(
    private readonly pid: number,
    private readonly listingBefore: number,
  ) {}

  /** The programs that are running, also those that have left the session but descend from a member. */
  programs(): number[] {
    listProcesses(SHARED_LISTING_MS);
    const members = new Set([this.pid]);
    for (const [pid, { leader, parent }] of this.#youngerProcesses())
      if (leader === this.pid || members.has(parent)) members.add(pid);
    return [...members].slice(1);
  }

  /** Kills the worker's whole session. A program that has left it, as with `detached: true`, is meant to live on. */
  kill(): void {
    killGroup(this.pid);
    const killed = new Set([this.pid]);
    for (let round = 0, before = 0; killed.size > before && round < MAX_KILL_ROUNDS; round++) {
      before = killed.size;
      listProcesses();
      for (const [pid, { leader }] of this.#youngerProcesses()) {
        const stat = leader === this.pid && !killed.has(pid) ? statOf(pid) : undefined;
        // It may have moved to another group or session since it was first read.
        if (stat?.leader !== this.pid) continue;
        killGroup(stat.group);
        killed.add(pid);
      }
    }
  }

  *#youngerProcesses(): Generator<[number, ProcessStat]> {
    for (const [pid, entry] of processes) {
      const stat = entry.listingNumber > this.listingBefore && (entry.stat ??= statOf(pid));
      if (stat) yield [pid, stat];
    }
  }
}
