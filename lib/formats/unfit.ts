/** A result that the output's format cannot hold. The message says which part, and the remedy. */
export class Unfit extends TypeError {}

/** Such as "a Map" or "NaN". It leaves out the content, which may be large or private. */
export function describeKind(value: unknown): string {
  if (value === undefined || value === null || typeof value === 'number') return String(value);
  if (value instanceof Date && Number.isNaN(value.getTime())) return 'an invalid Date';
  const name =
    typeof value === 'function' ? 'function' : (Object(value) as object).constructor?.name || 'Object';
  return `${/^[AEIO]/.test(name) ? 'an' : 'a'} ${name}`;
}
