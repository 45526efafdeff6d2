import { types } from 'node:util';
import { traitsOf } from '../codec/class-traits.js';
import { formatPath, type PathStep } from '../codec/loss.js';
import type { Warn } from '../protocol/messages.js';
import { describeKind, FormatError } from './format-error.js';

/** Deeper than this, a value is taken to have a cycle. */
const MAX_DEPTH = 2000;

/** As `JSON.stringify`, but it throws where that would write `null` or `{}` in the place of something else. */
export function toJsonText(value: unknown): string {
  return isPlainJson(value, 0) ? JSON.stringify(value) : JSON.stringify(value, checker());
}

/** Most records pass this, which spares them the slow replacer. It calls no `toJSON`, since that may be called only once. */
function isPlainJson(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return isJsonPrimitive(value);
  if (depth === MAX_DEPTH) return false;
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON === 'function')
    return toJSON === Date.prototype.toJSON && types.isDate(value) && !Number.isNaN(value.getTime());

  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (!isPlainJson(value[i], depth + 1)) return false;
    return true;
  }
  if (hasHiddenState(value)) return false;
  for (const key in value) {
    const member = (value as Record<string, unknown>)[key];
    if (member !== undefined && !isPlainJson(member, depth + 1)) return false;
  }
  return true;
}

function isJsonPrimitive(value: unknown): boolean {
  return typeof value === 'string' || typeof value === 'boolean' || value === null || Number.isFinite(value);
}

/** Gives a replacer for one value. It sees each part after its `toJSON`, and throws at the first that JSON cannot hold. */
function checker(): (this: Record<string, unknown>, key: string, value: unknown) => unknown {
  /** The objects that are being written, and the step to each. */
  const holders: unknown[] = [];
  const steps: PathStep[] = [];
  return function (key, value) {
    while (holders.length > 0 && holders.at(-1) !== this) holders.pop();
    steps.length = holders.length;
    steps.push(Array.isArray(this) ? Number(key) : key);
    const before = value === null ? this[key] : undefined;
    if (types.isDate(before) && Number.isNaN(before.getTime())) throw nonJson(before, steps);
    // A field that is left out reads back as `undefined`, so nothing is lost.
    const isLeftOut = value === undefined && holders.length > 0 && !Array.isArray(this);
    if (isLeftOut || isJsonPrimitive(value)) return value;
    if (typeof value !== 'object' || (!Array.isArray(value) && hasHiddenState(value!)))
      throw nonJson(value, steps);
    if (holders.length === MAX_DEPTH || holders.includes(value))
      throw new FormatError('it has a cycle, or is nested too deeply for JSON');
    holders.push(value);
    return value;
  };
}

function nonJson(value: unknown, [, ...path]: PathStep[]): FormatError {
  const place = path.length > 0 ? `at ${formatPath(path)} it has` : 'it is';
  return new FormatError(
    `${place} ${describeKind(value)}, which JSON cannot hold. Put a string, a finite number, null or plain data in its place`,
  );
}

/** Gives a `toJsonText` that warns of half a surrogate pair. JSON can escape that, but many readers refuse it. */
export function jsonWriter(warn: Warn): (value: unknown) => string {
  let hasWarned = false;
  return (value) => {
    const text = toJsonText(value);
    // `JSON.stringify` escapes no whole pair.
    if (hasWarned || !text.includes('\\ud') || !/(?<!\\)(\\\\)*\\ud[89a-f]/.test(text)) return text;
    hasWarned = true;
    const message =
      'A record has text with half a surrogate pair, as when slice() cuts an emoji in two. It is written as an escape, for which ' +
      'DuckDB and other readers refuse the whole file. Call toWellFormed() on the text.';
    warn({ cause: 'half a surrogate pair', message });
    return text;
  };
}

/** Whether an object holds more than its own fields show, as a `Map` or an `Error` does. */
export function hasHiddenState(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype || prototype === null) return false;
  const { nativeBase, hasPrivateFields, inheritedValues } = traitsOf(prototype);
  const isEmptyCopy = inheritedValues.length > 0 && Object.keys(value).length === 0;
  return nativeBase !== undefined || hasPrivateFields || isEmptyCopy;
}
