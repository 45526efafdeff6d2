import { inspect } from 'node:util';
import { suggest } from './suggest.js';

/** What an option may be. A value of the right `type` that is not accepted is out of range. */
export interface Rule {
  expected: string;
  accepts(value: unknown): boolean;
  type?: 'number';
}

function numberRule(expected: string, accepts: (value: number) => boolean): Rule {
  return { expected, type: 'number', accepts: (value) => typeof value === 'number' && accepts(value) };
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';

export const rules = {
  any: { expected: 'anything', accepts: () => true },
  boolean: { expected: 'true or false', accepts: (value) => typeof value === 'boolean' },
  callback: { expected: 'a function', accepts: (value) => typeof value === 'function' },
  text: { expected: 'a string that is not empty', accepts: isText },
  location: { expected: 'a path or a URL', accepts: (value) => isText(value) || value instanceof URL },
  signal: { expected: 'an AbortSignal', accepts: (value) => isObject(value) && 'aborted' in value },
  number: numberRule('a finite number', Number.isFinite),
  port: numberRule('a whole number from 0 to 65535', (n) => Number.isInteger(n) && n >= 0 && n <= 65535),
  size: numberRule('a whole number from 1 up', (n) => Number.isSafeInteger(n) && n >= 1),
  count: numberRule('a whole number from 0 up', (n) => Math.floor(n) === n && n >= 0),
  limit: numberRule('a whole number from 1 up, or Infinity', (n) => Math.floor(n) === n && n >= 1),
  megabytes: numberRule('a number of megabytes above 0', (n) => n > 0),
  timeout: numberRule('a number of milliseconds above 0, or Infinity for no limit', (n) => n > 0),
  delay: numberRule('a finite number of milliseconds from 0 up', (n) => Number.isFinite(n) && n >= 0),
} satisfies Record<string, Rule>;

export function describeValue(value: unknown): string {
  return inspect(value, { depth: 0, maxStringLength: 60, maxArrayLength: 5, breakLength: Infinity });
}

export function checkValue(name: string, value: unknown, rule: Rule): void {
  if (rule.accepts(value)) return;
  const Refusal = typeof value === rule.type ? RangeError : TypeError;
  throw new Refusal(`"${name}" must be ${rule.expected}, not ${describeValue(value)}.`);
}

/** Refuses bad and unknown options by name. `undefined` stands for the default. */
export function checkOptions(
  owner: string,
  options: unknown,
  known: Record<string, Rule>,
  required: readonly string[] = [],
): void {
  if (!isObject(options))
    throw new TypeError(`${owner} takes an object of options, not ${describeValue(options)}.`);
  for (const name of Object.keys(options)) {
    if (Object.hasOwn(known, name)) continue;
    throw new TypeError(`${owner} has no option "${name}". ${suggest(name, Object.keys(known))}`);
  }
  for (const [name, rule] of Object.entries(known)) {
    if (options[name] !== undefined) checkValue(name, options[name], rule);
    else if (required.includes(name)) throw new TypeError(`${owner} needs "${name}": ${rule.expected}.`);
  }
}
