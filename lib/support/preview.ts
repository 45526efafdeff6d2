import { inspect } from 'node:util';

export function clip(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}

/** Spells out control characters, and those that turn the direction of text, so that none is obeyed. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) => {
    const code = character.charCodeAt(0);
    return code === 10 ? '\\n' : `\\${code < 256 ? 'x' : 'u'}${code.toString(16).padStart(2, '0')}`;
  });
}

export function preview(task: unknown): string {
  try {
    const options = {
      depth: 1,
      maxArrayLength: 8,
      maxStringLength: 200,
      breakLength: Infinity,
      compact: true,
    };
    return printable(clip(typeof task === 'string' ? task : inspect(task, options), 300));
  } catch {
    return '?';
  }
}
