import * as fs from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { copyAcl, hasAcl } from './programs.js';

const ANY = 0o7777;
const SETGID = 0o2000;

const statOf = (path: string): fs.Stats | undefined => orUndefined(() => fs.statSync(path));
const succeeds = (step: () => void): boolean => orUndefined(() => (step(), true)) ?? false;

/** Leaves the group and the others only the rights that both have, for when it is open who falls under which. */
function levelled(mode: number): number {
  const shared = mode & (mode >> 3) & 0o7;
  return (mode & ~0o77) | (shared << 3) | shared;
}

/** The group that a folder gives to new files, if it has the bit for that. */
function groupFrom(folder: string): number | undefined {
  const stats = statOf(folder);
  return stats && stats.mode & SETGID ? stats.gid : undefined;
}

/**
 * The widest mode that lets nobody at the file `path` who cannot get at `output`. The folders above the output count too,
 * unless they are above both.
 */
export function widestMode(path: string, output: string | undefined): number {
  if (output === undefined || process.platform === 'win32') return ANY;
  const gid = statOf(path)?.gid ?? groupFrom(dirname(path)) ?? process.getegid?.();
  let widest = ANY;
  for (let gate = output; gate !== dirname(gate) && !path.startsWith(gate + sep); gate = dirname(gate)) {
    const stats = statOf(gate);
    if (!stats) continue;
    const mayEnter = stats.isDirectory() ? (stats.mode & 0o11) * 0o7 : 0o77;
    const mode = ~0o77 | (mayEnter & (gate === output ? stats.mode : 0o77));
    const isOtherGroup =
      levelled(mode) !== mode && (stats.gid !== gid || hasAcl([gate, dirname(path), path]));
    widest &= isOtherGroup ? levelled(mode) : mode;
  }
  return widest;
}

/** Takes from a file the rights that `widest` lacks, as far as that is allowed. */
export function narrow(path: string, widest: number): void {
  const mode = (statOf(path)?.mode ?? 0) & ANY;
  if (mode & ~widest) succeeds(() => fs.chmodSync(path, mode & widest));
}

export interface Adoption {
  /** Node's permission model denies the calls that take a descriptor, so the path is tried too. */
  readonly fd?: number;
  /** Whether either of the two has an access control list, where that is known for many files at once. */
  readonly hasAcl?: () => boolean;
  readonly widest?: number;
  /** The owner stays, and can go on writing. */
  readonly isUnfinished?: boolean;
}

/**
 * Gives a file, or an empty folder, the access of the one that it is to replace, if that is there. What cannot be passed
 * on is made up for by a narrower mode, so that nobody gains a right.
 */
export function adoptAccess(path: string, oldPath: string, adoption: Adoption = {}): void {
  const { fd, widest = ANY, isUnfinished } = adoption;
  const [own, old] = [fs.statSync(path), statOf(oldPath)];
  if (!old || old.isFile() !== own.isFile()) return narrow(path, widest);
  const chown = (uid: number, gid: number): boolean =>
    (fd !== undefined && succeeds(() => fs.fchownSync(fd, uid, gid))) ||
    succeeds(() => fs.lchownSync(path, uid, gid));

  const whole = old.mode & (old.isFile() ? 0o777 : ANY);
  let mode = whole & widest;
  if (own.gid !== old.gid && !chown(-1, old.gid)) mode = levelled(mode) & ~SETGID;
  const needsAcl = (old.isDirectory() || mode & 0o77) && (adoption.hasAcl?.() ?? hasAcl([oldPath, path]));
  if (needsAcl && !(mode === whole && copyAcl(oldPath, path))) mode &= ~0o77;
  if (needsAcl && old.isDirectory()) empty(path);
  if (isUnfinished) mode |= 0o600;
  if (needsAcl || mode !== (own.mode & ANY))
    if (fd === undefined || !succeeds(() => fs.fchmodSync(fd, mode)))
      succeeds(() => fs.chmodSync(path, mode));
  // The owner comes last, since the rest takes a file that is still ours.
  if (!isUnfinished && own.uid !== old.uid) chown(old.uid, -1);
}

function empty(folder: string): void {
  fs.chmodSync(folder, fs.statSync(folder).mode | 0o700);
  for (const name of fs.readdirSync(folder)) fs.rmSync(join(folder, name), { recursive: true });
}

/** Renames many staged files into their folders, and asks about each folder only once. */
export class Placer {
  readonly #acls = new Map<string, boolean>();
  readonly #groups = new Map<string, number | undefined>();

  /** The file gets the access of the one that it replaces, or else the group that its folder passes on. */
  place(staged: string, path: string): void {
    const folder = dirname(path);
    if (fs.lstatSync(path, { throwIfNoEntry: false })?.isFile()) {
      const inEither = (): boolean =>
        this.#hasAcl(folder, 'entries') || this.#hasAcl(dirname(staged), 'itself');
      adoptAccess(staged, path, { hasAcl: inEither });
    } else {
      if (!this.#groups.has(folder)) this.#groups.set(folder, groupFrom(folder));
      const gid = this.#groups.get(folder);
      if (gid !== undefined) succeeds(() => fs.lchownSync(staged, -1, gid));
    }
    fs.renameSync(staged, path);
  }

  #hasAcl(folder: string, depth: 'entries' | 'itself'): boolean {
    if (!this.#acls.has(folder)) this.#acls.set(folder, hasAcl([folder], depth));
    return this.#acls.get(folder)!;
  }
}
