import { realpathSync } from 'node:fs';
import { basename, dirname, relative, sep } from 'node:path';
import { readValue } from '../codec/read-value.js';
import type { ActionRef } from '../protocol/messages.js';
import { packageOf, realFileOf } from '../protocol/package.js';
import { fingerprint, type Fingerprints, fingerprintsOf, matchesInVersion } from './fingerprint.js';

/** What a checkpoint was made with. It leaves out what changes when code is mended or a project moves. */
export interface Identity {
  /** The name of the action's export or function, or else a fingerprint of its text. */
  action: string;
  /** The module's path without its extension: from the checkpoint's folder, and from its package's. */
  module?: { fromCheckpoint: string; fromPackage: string };
  shared: number;
  /** Left out by version 1. */
  version?: 2 | 3;
  isKeyed?: true;
}

/** The job, as far as a checkpoint has to recognise it. */
export interface CheckpointJob {
  action: ActionRef;
  exportName: string;
  /** Encoded. */
  shared: Buffer;
  isKeyed: boolean;
  /** Whether one function without a name counts as another version of any other. */
  ignoresText?: boolean | undefined;
}

/**
 * JavaScript names an unnamed function after the field or export that holds it, and such a name tells no two actions apart.
 * Version 1 did not know the names that default exports get.
 */
const NO_NAME = /^(|action|anonymous|default(_\d+)?|\w*_default(__)?)$/;
const NO_NAME_IN_VERSION_1 = /^(|action|anonymous)$/;

const BY_TEXT = 'function #';

const knownShared = new WeakMap<Buffer, Fingerprints>();

/** Takes the encoded value. A large one takes seconds to decode and walk, so that is done only once. */
export function fingerprintsOfShared(shared: Buffer): Fingerprints {
  const prints = knownShared.get(shared) ?? fingerprintsOf(readValue(shared));
  knownShared.set(shared, prints);
  return prints;
}

export function identify(
  { action, exportName, shared, isKeyed }: CheckpointJob,
  checkpoint: string,
  version: 1 | 2 | 3 = 3,
): Identity {
  const identity: Identity = {
    action: exportName,
    shared: fingerprintsOfShared(shared).content,
    version: 3,
    ...(isKeyed && { isKeyed }),
  };
  if (action.kind === 'text') {
    const isNamed = !(version === 1 ? NO_NAME_IN_VERSION_1 : NO_NAME).test(action.name);
    return {
      ...identity,
      action: isNamed ? action.name : BY_TEXT + fingerprint(action.text).toString(36),
    };
  }
  const file = realFileOf(action.module)?.replace(/\.[cm]?[jt]sx?$/, '');
  if (!file) return { ...identity, action: `${exportName} #${fingerprint(action.module).toString(36)}` };
  const from = (folder: string): string => relative(folder, file).replaceAll(sep, '/');
  const root = packageOf(file);
  const fromCheckpoint = from(dirname(realpathSync(checkpoint)));
  return {
    ...identity,
    module: { fromCheckpoint, fromPackage: root ? `${root.name}:${from(root.folder)}` : basename(file) },
  };
}

/** Says how the job differs from the recorded one, if it does. */
export function difference(
  recorded: Identity,
  subject: CheckpointJob,
  checkpoint: string,
): string | undefined {
  const current = identify(subject, checkpoint, recorded.version ?? 1);
  if (recorded.isKeyed !== current.isKeyed) {
    return recorded.isKeyed
      ? 'it was made with "key", and this job has none'
      : 'it was made without "key", and this job has one';
  }
  const [a, b] = [recorded.module, current.module];
  const isSameModule = a?.fromCheckpoint === b?.fromCheckpoint || a?.fromPackage === b?.fromPackage;
  const isEdited =
    subject.ignoresText && [recorded, current].every(({ action }) => action.startsWith(BY_TEXT));
  if ((recorded.action !== current.action && !isEdited) || !isSameModule) {
    return `it was made with another action: ${label(recorded)}, not ${label(current)}`;
  }
  const isSameShared =
    recorded.shared === current.shared ||
    (recorded.version !== 3 &&
      matchesInVersion(recorded.version ?? 1, readValue(subject.shared), recorded.shared));
  return isSameShared ? undefined : 'it was made with another "shared" value';
}

function label({ action, module }: Identity): string {
  return module ? `"${action}" in ${module.fromPackage}` : `"${action}"`;
}
