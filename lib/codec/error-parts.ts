import { types } from 'node:util';
import { traitsOf } from './class-traits.js';

const BASES = { Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError };

/** These fields travel even if the error only inherits them from its class. */
export const ERROR_KEYS = ['name', 'message', 'stack', 'code'];

/** What it takes to make an error that is then given its fields. */
export interface ErrorHead {
  /** The built-in class that it is or extends, or `Object` for another thing that was thrown. */
  base: string;
  /** The name of a subclass that sets no `name`, and so would arrive with no sign of itself. Otherwise empty. */
  subclass: string;
  /** These two are empty except for a `DOMException`, which takes them only in its constructor. */
  name: string;
  message: string;
}

export function isError(value: unknown): value is Error {
  return types.isNativeError(value) || value instanceof Error;
}

export function headOf(value: object): ErrorHead {
  const head = { base: 'Object', subclass: '', name: '', message: '' };
  if (!isError(value)) return head;
  const traits = traitsOf((Object.getPrototypeOf(value) ?? Error.prototype) as object);
  if (traits.names.includes('DOMException')) {
    return { ...head, base: 'DOMException', name: String(value.name), message: String(value.message) };
  }
  const base = traits.nativeBase ?? 'Error';
  // It asks `constructor` and not the prototype, since that is how Node's own errors pass for their base class.
  const { name: className } = Object(value.constructor) as { name?: unknown };
  const isUnnamed = value.name === base && typeof className === 'string' && className !== base;
  return { ...head, base, subclass: isUnnamed ? className : '' };
}

const standIns = new Map<string, object>();

/** The prototype of an empty subclass, which printers name as they would the original. */
function standInFor({ base, subclass }: ErrorHead, error: Error): object {
  const known = standIns.get(`${base} ${subclass}`);
  if (known) return known;
  const StandIn = Object.defineProperty(class extends (error.constructor as ErrorConstructor) {}, 'name', {
    value: subclass,
  });
  standIns.set(`${base} ${subclass}`, StandIn.prototype);
  return StandIn.prototype;
}

export function createError(head: ErrorHead): object {
  const { base, subclass } = head;
  if (base === 'Object') return {};
  if (base === 'DOMException') return new DOMException(head.message, head.name);
  const Base = Object.hasOwn(BASES, base) ? BASES[base as 'Error'] : Error;
  const error = base === 'AggregateError' ? new AggregateError([]) : new Base();
  // This stack points here. The original's stack arrives with its fields, if it had one.
  delete error.stack;
  return subclass ? (Object.setPrototypeOf(error, standInFor(head, error)) as Error) : error;
}

export function setErrorField(error: object, key: string, value: unknown, enumerable: boolean): void {
  if (!enumerable && key in error && Reflect.get(error, key) === value) return;
  Reflect.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
}
