// This folder has a module for each kind of file, which says how it is scanned, parsed and written. Workers use it too.
//
// - A file's *head* is what its first lines say about the rest, and a *sniffer* finds it.
// - A CSV's *dialect* is its delimiter and its rules for quotes, comments and spaces.
// - A *section* is output whose columns the parent has yet to arrange.

import type { Layout } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { csvFormat } from './csv/index.js';
import { type Format, isFields, type Parse } from './format.js';
import { jsonLinesFormat } from './json-lines/index.js';
import { linesFormat } from './lines.js';

const FORMATS: Format[] = [linesFormat, jsonLinesFormat, csvFormat];

export function formatOf({ kind }: { kind: string }): Format {
  return FORMATS.find((format) => format.kind === kind)!;
}

/** Gives a function from a block's layout to its parser. It keeps the last one, since thousands of records share it. */
export function parserCache(warn: Warn): (layout: Layout) => Parse {
  let last: { layout: Layout; parse: Parse } | undefined;
  return (layout) =>
    (last?.layout === layout ? last : (last = { layout, parse: parserOf(layout, warn) })).parse;
}

function parserOf(layout: Layout, warn: Warn): Parse {
  const [parse, { pathFields }] = [formatOf(layout).parser(layout, warn), layout];
  if (!pathFields) return parse;
  return (task, range) => {
    const record = parse(task, range);
    if (!isFields(record)) return record;
    for (const [field, value] of pathFields) {
      if (!(field in record)) record[field] = value;
      // Assigning to a field named __proto__ would not add it.
      else if (!Object.hasOwn(record, field))
        Object.defineProperty(record, field, { value, enumerable: true, writable: true, configurable: true });
    }
    return record;
  };
}
