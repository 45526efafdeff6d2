import { normalize, sep } from 'node:path';
import type { Head } from '../formats/format.js';
import { parseKey } from '../formats/partition-key.js';
import type { Layout } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import type { Input } from './input.js';
import type { Description } from './options.js';

/** Gives a function that adds the keys in a file's path to its layout, or warns that its records lack one. */
export function pathKeyAdder(
  { format, options }: Description,
  warn: Warn,
): (input: Input, head: Head) => Layout {
  const { pathKeys, columns, header } = options as typeof options & { columns?: unknown; header?: boolean };
  // Whoever picks columns has said which fields are wanted.
  let watches = pathKeys === undefined && !format.hasNoFields && !(columns && header !== false);
  return ({ name, isOurs }, { layout, firstFields }) => {
    if (!(pathKeys ?? (watches && !isOurs)) || !name.includes('=')) return layout;
    const keys = parseKey(normalize(name).replaceAll(sep, '/').split('/').slice(0, -1));
    if (keys.length === 0) return layout;
    if (pathKeys) return Object.assign({}, layout, { pathFields: keys });

    const fields = format.columnsIn?.(layout) ?? firstFields?.();
    const [lacking] = (fields?.length && keys.find(([field]) => !fields.includes(field))) || [];
    if (lacking === undefined) return layout;
    watches = false;
    const message =
      `The records of ${name} lack the field ${JSON.stringify(lacking)}, which only its path has. ` +
      'Set "pathKeys" to true to add such fields, or to false to silence this.';
    warn({ cause: 'path keys', message });
    return layout;
  };
}
