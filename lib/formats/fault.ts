import type { Suggestion } from '../protocol/formats.js';

export interface FaultDetails extends ErrorOptions {
  /** Options that have been tried, and with which the start of the file fits. */
  suggestion?: Suggestion | undefined;
  /** The beginning of the record that could not be cut. */
  excerpt?: string | undefined;
}

/** What keeps a file from being read. The reader adds the file's name, and makes it an `InputError`. */
export class InputFault extends Error {
  readonly suggestion: Suggestion | undefined;
  readonly excerpt: string | undefined;

  /** @param line Without it, the fault is put at the line that has been reached. */
  constructor(
    message: string,
    readonly line?: number,
    details: FaultDetails = {},
  ) {
    super(message, details);
    this.suggestion = details.suggestion;
    this.excerpt = details.excerpt;
  }
}

export function unclosedQuote(line: number, sign: string, excerpt?: string): InputFault {
  const remedy = 'If that is a mistake, close it, and write each quote inside a quoted field twice.';
  return new InputFault(`a field starts with a quote here, and ${sign}. ${remedy}`, line, { excerpt });
}

const MAX_SHOWN_LENGTH = 400;

/** Such as `"skipLines" to 2 and "trim" to true`, to follow the word "set". */
export function describeSuggestion(suggestion: Suggestion): string {
  const parts = Object.entries(suggestion).map(([name, value]) => {
    const shown = JSON.stringify(value);
    return `"${name}" to ${shown.length > MAX_SHOWN_LENGTH ? `${shown.slice(0, MAX_SHOWN_LENGTH)}…` : shown}`;
  });
  return [parts.slice(0, -1).join(', '), parts.at(-1)].filter(Boolean).join(' and ');
}
