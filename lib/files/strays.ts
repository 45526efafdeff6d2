// A *stray* is a file of a folder or pattern that plainly does not belong with the others. It is read, with a warning.

import { join, sep } from 'node:path';
import { orUndefined } from '../codec/or-undefined.js';
import type { Format } from '../formats/format.js';
import type { Layout } from '../protocol/formats.js';
import type { Warn } from '../protocol/messages.js';
import { paced } from '../support/pacer.js';
import type { Listing } from './listing.js';
import { filterOf, takesPath } from './pattern.js';

/** Notes, backups, unfinished downloads, checksums, and what Windows and Office leave behind. */
const ASIDE =
  /^(readme|licen[cs]e|changelog|(md5|sha\d+)sums)(\.|$)|^(thumbs\.db|desktop\.ini|#.*#)$|^~\$|~$|\.(bak|orig|swp|tmp|crdownload|crc|md5|sha\d+)$/i;
const DOCUMENTS = 'md|rst|pdf|docx?|xlsx?|html?|xml|ya?ml|toml|ini|png|jpe?g|py|sh|js|sql|ipynb|parquet|zip';
/** For each format with fields, the names of other kinds of file. */
const FOREIGN: Record<string, RegExp> = {
  csv: new RegExp(`\\.(${DOCUMENTS}|jsonl?|ndjson)(\\.gz|\\.zst)?$`, 'i'),
  jsonLines: new RegExp(
    `\\.(${DOCUMENTS}|[ct]sv)(\\.gz|\\.zst)?$|^(manifest|metadata|schema|dataset_infos?)\\.json$`,
    'i',
  ),
};
const MAX_SPELT_NAMES = 12;

const nameOf = (path: string): string => path.slice(path.lastIndexOf('/') + 1);
const extensionOf = (path: string): string => /\.[a-z]\w*(\.gz|\.zstd?)?$/i.exec(nameOf(path))?.[0] ?? '';
const escaped = (text: string): string => text.replace(/[*?[\]{},\\]/g, sep === '/' ? '\\$&' : '?');
const anyOf = (texts: string[]): string => (texts.length === 1 ? texts[0]! : `{${texts.join()}}`);

/** Watches the files of one folder or pattern. */
export class Strays {
  /** The paths from the listing's base, of all files and of those that their names give away. */
  readonly #paths: string[] = [];
  readonly #strays = new Set<string>();
  readonly #foreign: RegExp | undefined;
  readonly #underscored: string[] = [];
  /** The columns so far, and the first file that had any. */
  readonly #columns = new Set<string>();
  #first: string | undefined;
  #lastLayout: Layout | undefined;
  #hasWarned = false;

  constructor(
    private readonly listing: Listing,
    private readonly format: Format,
    private readonly warn: Warn,
  ) {
    this.#foreign = FOREIGN[format.kind];
  }

  /** Call it for each file, and then `checkNames`. */
  add(path: string): void {
    const name = nameOf(path);
    this.#paths.push(path);
    if (ASIDE.test(name) || this.#foreign?.test(name)) this.#strays.add(path);
    else if (path[0] === '_' || path.includes('/_')) this.#underscored.push(path);
  }

  async checkNames(): Promise<void> {
    if (this.#strays.size === this.#paths.length) this.#strays.clear();
    const [stray] = this.#strays;
    if (stray !== undefined) {
      const more = this.#strays.size > 1 ? ` The same holds for ${this.#strays.size - 1} more.` : '';
      const message = `${this.#shown(stray)} is read too, although its name is not that of the other files' kind.${more}`;
      this.warn({ cause: 'stray file', message: `${message} ${await this.#remedy(this.#strays)}` });
    }
    const { pattern } = this.listing;
    if (pattern === undefined || this.#underscored.length === 0) return;
    const strict = filterOf(pattern, true);
    const unspelt = new Set<string>();
    await paced(this.#underscored, (path) => takesPath(strict, path.split('/')) || unspelt.add(path));
    const [first] = unspelt;
    if (first === undefined) return;
    const message =
      `${this.#shown(first)} is read, although a folder leaves out names that begin with "_". ` +
      `If it is meant, spell the underscore, as {_,}* does in the place of *. ${await this.#remedy(unspelt)}`;
    this.warn({ cause: 'underscore', message });
  }

  /** Gives a promise only if it has something to say. */
  checkColumns(name: string, layout: Layout): Promise<void> | undefined {
    if (layout === this.#lastLayout || this.#hasWarned) return undefined;
    this.#lastLayout = layout;
    const columns = this.format.columnsIn?.(layout);
    if (!columns?.length) return undefined;
    const path = name.slice(this.#shown('x').length - 1).replaceAll(sep, '/');
    if (this.#strays.has(path)) return undefined;
    if (this.#first !== undefined && !columns.some((column) => this.#columns.has(column)))
      return this.#warnOfColumns(path, this.#first);
    this.#first ??= path;
    for (const column of columns) this.#columns.add(column);
    return undefined;
  }

  async #warnOfColumns(later: string, first: string): Promise<void> {
    this.#hasWarned = true;
    const [likeLater, likeFirst]: [string[], string[]] = [[], []];
    const [ofLater, ofFirst] = [extensionOf(later), extensionOf(first)];
    if (ofLater !== ofFirst)
      await paced(this.#paths, (path) => {
        const extension = extensionOf(path);
        if (extension === ofLater) likeLater.push(path);
        if (extension === ofFirst) likeFirst.push(path);
      });
    const isFirstOdd = /^\.[ct]sv/i.test(ofLater) && !/^\.[ct]sv/i.test(ofFirst);
    const [odd, other, alike] = isFirstOdd ? [first, later, likeFirst] : [later, first, likeLater];
    const message =
      `${this.#shown(odd)} shares no column with ${this.#shown(other)}. If it is a piece without a header, as \`split\` makes, ` +
      `its first row is taken for one, so join the pieces first. ${await this.#remedy(new Set([odd, ...alike, ...this.#strays]))}`;
    this.warn({ cause: 'stray columns', message });
  }

  #shown(path: string): string {
    return join(this.listing.base, path);
  }

  /** Names a pattern only after trying that it takes all other files, and none of these. */
  async #remedy(unwanted: Set<string>): Promise<string> {
    for (const pattern of await this.#narrowerPatterns(unwanted)) {
      const filter = orUndefined(() => filterOf(pattern));
      let fits = filter !== undefined;
      await paced(
        this.#paths,
        (path) => (fits &&= takesPath(filter, path.split('/')) !== unwanted.has(path)),
      );
      if (fits) return `To leave it out, read '${this.#shown('x').slice(0, -1)}${pattern}'.`;
    }
    return 'To leave it out, move it, or pass a list of the other files.';
  }

  async #narrowerPatterns(unwanted: Set<string>): Promise<string[]> {
    const wanted: string[] = [];
    const extensions = new Set<string>();
    let start: string | undefined;
    await paced(this.#paths, (path) => {
      if (unwanted.has(path)) return;
      wanted.push(path);
      extensions.add(extensionOf(path));
      for (start ??= nameOf(path); !nameOf(path).startsWith(start);) start = start.slice(0, -1);
    });
    if (start === undefined) return [];
    const isFlat = !this.#paths.some((path) => path.includes('/'));
    const whole = (this.listing.pattern ?? (isFlat ? '*' : '**')).replace(/(^|\/)\*\*$/, '$&/*');
    const end = extensions.has('') || extensions.size > MAX_SPELT_NAMES ? '' : anyOf([...extensions]);
    const withStart = (text: string): string => whole.replace(/(?<=^|\/)\*(?=[^/]*$)/, () => `${text}*`);
    const initials = new Set([...unwanted].map((path) => escaped(nameOf(path).charAt(0))));
    const starts = [
      whole,
      withStart(escaped(start.replace(/\d+$/, ''))),
      withStart(`[!${[...initials].join('')}]`),
    ];
    return [
      ...starts.map((pattern) => (pattern.endsWith('*') ? pattern + end : pattern)),
      ...(wanted.length <= MAX_SPELT_NAMES ? [anyOf(wanted.map(escaped))] : []),
    ];
  }
}
