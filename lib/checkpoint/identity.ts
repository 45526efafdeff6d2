import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { basename, dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { readValue } from '../codec/read-value.js';
import type { ActionRef } from '../protocol/messages.js';
import { fingerprint } from './fingerprint.js';

/** What a checkpoint was made with. It leaves out what changes when code is mended or a project moves. */
export interface Identity {
  /** The name of the action's export or function, or else a fingerprint of its source. */
  action: string;
  /** The module's path without its extension: from the checkpoint's folder, and from its package's. */
  module?: { fromCheckpoint: string; fromPackage: string };
  shared: number;
}

export function identify(
  action: ActionRef,
  shared: Buffer,
  exportName: string,
  checkpoint: string,
): Identity {
  const identity = { action: exportName, shared: fingerprint(readValue(shared)) };
  if (action.kind === 'source') {
    // An unnamed function takes the name of the property that it is given in.
    const isNamed = !['', 'action', 'anonymous'].includes(action.name);
    return {
      ...identity,
      action: isNamed ? action.name : `function #${fingerprint(action.source).toString(36)}`,
    };
  }
  if (!action.module.startsWith('file:')) {
    return { ...identity, action: `${exportName} #${fingerprint(action.module).toString(36)}` };
  }
  const path = fileURLToPath(action.module);
  const file = (existsSync(path) ? realpathSync(path) : path).replace(/\.[cm]?[jt]sx?$/, '');
  const from = (folder: string): string => relative(folder, file).replaceAll(sep, '/');
  const root = packageOf(dirname(file));
  const fromCheckpoint = from(dirname(realpathSync(checkpoint)));
  return {
    ...identity,
    module: { fromCheckpoint, fromPackage: root ? `${nameOf(root)}:${from(root)}` : basename(file) },
  };
}

function nameOf(root: string): string {
  const { name } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as { name?: unknown };
  return typeof name === 'string' ? name : '';
}

function packageOf(folder: string): string | undefined {
  if (existsSync(join(folder, 'package.json'))) return folder;
  return folder === dirname(folder) ? undefined : packageOf(dirname(folder));
}

/** Says how the job differs from the recorded one, if it does. */
export function difference(recorded: Identity, current: Identity): string | undefined {
  const [a, b] = [recorded.module, current.module];
  const isSameModule = a?.fromCheckpoint === b?.fromCheckpoint || a?.fromPackage === b?.fromPackage;
  if (recorded.action !== current.action || !isSameModule) {
    return `it was made with another action: ${label(recorded)}, not ${label(current)}`;
  }
  return recorded.shared === current.shared ? undefined : 'it was made with another "shared" value';
}

function label({ action, module }: Identity): string {
  return module ? `"${action}" in ${module.fromPackage}` : `"${action}"`;
}
