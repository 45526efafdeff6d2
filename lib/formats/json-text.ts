import { types } from 'node:util';
import { traitsOf } from '../codec/class-traits.js';
import { formatPath, type PathStep } from '../codec/loss.js';
import { describeKind, FormatError } from './format-error.js';

/** Deeper than this, it is left to `JSON.stringify` to tell a cycle from a deep value. */
const MAX_DEPTH = 2000;

interface NonJson {
  value: unknown;
  path: PathStep[];
}

/** As `JSON.stringify`, but it throws where that would write `null` or `{}` in the place of something else. */
export function toJsonText(value: unknown): string {
  const found = findNonJson(value, 0);
  if (!found) return JSON.stringify(value);
  const place = found.path.length > 0 ? `at ${formatPath(found.path)} it has` : 'it is';
  throw new FormatError(
    `${place} ${describeKind(found.value)}, which JSON cannot hold. Put a string, a finite number, null or plain data in its place`,
  );
}

function findNonJson(value: unknown, depth: number): NonJson | undefined {
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return undefined;
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : { value, path: [] };
  if (depth === MAX_DEPTH) throw new FormatError('it has a cycle, or is nested too deeply for JSON');

  const { toJSON } = (value ?? {}) as { toJSON?: unknown };
  const hasStandIn = typeof toJSON === 'function';
  if (hasStandIn && types.isDate(value))
    return Number.isNaN(value.getTime()) ? { value, path: [] } : undefined;
  if (hasStandIn) {
    const standIn: unknown = toJSON.call(value);
    if (standIn !== value) return findNonJson(standIn, depth + 1);
  }
  if (typeof value !== 'object') return { value, path: [] };

  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) {
      const found = findNonJson(value[i], depth + 1);
      if (found) return within(i, found);
    }
    return undefined;
  }
  if (hasHiddenState(value)) return { value, path: [] };
  for (const key in value) {
    const member = (value as Record<string, unknown>)[key];
    // A field that is left out reads back as `undefined`, so nothing is lost.
    const found = member === undefined ? undefined : findNonJson(member, depth + 1);
    if (found && Object.hasOwn(value, key)) return within(key, found);
  }
  return undefined;
}

function within(step: PathStep, found: NonJson): NonJson {
  found.path.unshift(step);
  return found;
}

/** Whether an object holds more than its own fields show, as a `Map` or an `Error` does. */
export function hasHiddenState(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === null) return false;
  const { nativeBase, hasPrivateFields, inheritedValues } = traitsOf(prototype);
  const isEmptyCopy = inheritedValues.length > 0 && Object.keys(value).length === 0;
  return nativeBase !== undefined || hasPrivateFields || isEmptyCopy;
}
