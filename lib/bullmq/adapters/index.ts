import type { RemoteRunSpec } from '../wire.js';
import type { WireAdapter } from './adapter.js';
import { wire1 } from './wire-1.js';
import { wire2 } from './wire-2.js';
import { wire3 } from './wire-3.js';
import { wire4 } from './wire-4.js';
import { wire5 } from './wire-5.js';

export type { WireAdapter, ReportEncoder } from './adapter.js';

/** A later peer is spoken to in the current version. */
export function adapterFor(version = 1): WireAdapter {
  return [wire1, wire2, wire3, wire4][version - 1] ?? wire5;
}

/** Why a host of this version cannot take part in the run at all, if it cannot. */
export function lackOf(
  version: number,
  { formats, fold }: RemoteRunSpec,
  isGenerator: boolean,
): string | undefined {
  if (version < 5 && formats?.output?.kind === 'mirrored')
    return `version ${version} cannot write files for "mirrored"`;
  if (version < 5 && formats?.hasPathKeys) return `version ${version} cannot read records with "pathKeys"`;
  if (version < 4 && fold) return `version ${version} has no "reduce"`;
  if (version < 5 && fold && isGenerator) return `version ${version} cannot "reduce" what a generator yields`;
  if (version < 4 && formats?.output?.kind === 'partitioned')
    return `version ${version} cannot write to "partitioned"`;
  if (version < 4 && formats?.hasDialect)
    return `version ${version} cannot read CSV with "quote", "escape", "comment", "trim" or "unevenRows"`;
  return formats && version < 3 ? `version ${version} cannot read records of files, or "write"` : undefined;
}

/** What a host of this version may get wrong without a sign that the client could see. */
export function doubtOf(version: number, { fold }: RemoteRunSpec): string | undefined {
  return version < 5 && fold
    ? `A host speaks version ${version} of fork-reactor's wire, and gives "add" a generator itself, not the values that it yields. ` +
        'If the action returns a generator, the total is wrong. Upgrade fork-reactor on every host.'
    : undefined;
}
