/** A result that the output's format cannot hold. The message says which part, and the remedy. */
export class FormatError extends TypeError {}

/** Such as "a Map" or "NaN". It leaves out the content, which may be large or private. */
export function describeKind(value: unknown): string {
  if (value === undefined || value === null || typeof value === 'number') return String(value);
  if (value instanceof Date && Number.isNaN(value.getTime())) return 'an invalid Date';
  const name =
    typeof value === 'function' ? 'function' : (Object(value) as object).constructor?.name || 'Object';
  return `${/^[AEIO]/.test(name) ? 'an' : 'a'} ${name}`;
}

export const SEVERAL = 'To write several records for one task, make the action a generator';

export function checkWellFormed(text: string): string {
  if ((text as unknown as { isWellFormed(): boolean }).isWellFormed()) return text;
  throw new FormatError(
    'it has half a surrogate pair, which UTF-8 cannot hold. Call toWellFormed() on the text',
  );
}
