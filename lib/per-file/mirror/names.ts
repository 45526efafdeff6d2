import { statSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { outputNameOf } from '../../formats/mirrored.js';
import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { paced } from '../../support/pacer.js';
import { foldCase } from '../../write/folder/keys.js';
import { realPathCache } from '../../write/paths.js';

/** The name of each input's output. */
export class MirrorNames {
  /** Inputs whose outputs a disk that ignores case or the composing of accents would take for one. */
  readonly alike: [InputFile, InputFile][] = [];
  readonly #prefix: string;

  constructor(
    readonly folder: string,
    readonly name: string | undefined,
  ) {
    this.#prefix = join(folder, sep);
  }

  /** The output's path from the folder, with slashes. */
  of({ relative }: InputFile): string {
    const start = relative.lastIndexOf('/') + 1;
    return relative.slice(0, start) + outputNameOf(relative.slice(start), this.name);
  }

  pathOf(name: string): string {
    return this.#prefix + (sep === '/' ? name : name.replaceAll('/', sep));
  }

  /** Rejects with a `TypeError` unless each input has an output of its own. `own` are the job's other files. */
  async check(files: InputFiles, own: readonly { option: string; path: string }[]): Promise<void> {
    const taken = new Map(own.map(({ option, path }) => [path, `"${option}"`]));
    const inputs = new Map<string, InputFile>();
    const realPathOf = realPathCache();
    await paced(files.list, (file) => {
      if (!file.stamp)
        throw new TypeError(
          `"mirrored" makes a file of each file, but ${file.name} is a stream or a pipe. Write to one file.`,
        );
      inputs.set(file.realPath!, file);
    });
    const outputs = new Map<string, InputFile>();
    const folded = new Map<string, InputFile>();
    await paced(files.list, (file) => {
      const name = this.of(file);
      const refuse = (what: string): TypeError =>
        new TypeError(`The output of ${file.name} is ${this.pathOf(name)}, ${what}`);
      if (/(^|\/)\.{0,2}(\/|$)/.test(name))
        throw refuse('which is no file in the folder. Give "mirrored" another name.');
      const real = realPathOf(this.pathOf(name));
      const [other, input, option] = [outputs.get(real), inputs.get(real), taken.get(real)];
      if (other) throw this.collision(other, file);
      if (input) throw refuse(`which is the input ${input.name}. Give "mirrored" another folder or name.`);
      if (option) throw refuse(`which ${option} needs too. Give each its own file.`);
      const finder = files.finderOf(real);
      if (finder !== undefined)
        throw refuse(
          `which the next run would read as a part of ${finder}. Give "mirrored" a folder outside that.`,
        );
      outputs.set(real, file);
      const key = foldCase(name);
      if (folded.has(key)) this.alike.push([folded.get(key)!, file]);
      else folded.set(key, file);
    });
    const folders = new Set<string>();
    await paced(files.list, (file) => {
      for (
        let folder = posix.dirname(this.of(file));
        folder !== '.' && !folders.has(folder);
        folder = posix.dirname(folder)
      ) {
        folders.add(folder);
        const other = outputs.get(realPathOf(this.pathOf(folder)));
        if (other)
          throw new TypeError(
            `${this.pathOf(folder)} is the output of ${other.name}, and the folder for that of ${file.name}. Give "mirrored" another name.`,
          );
      }
    });
    if (orUndefined(() => statSync(this.folder).isDirectory()) === false)
      throw new TypeError(`${this.folder} is no folder. Remove it, or give "mirrored" another path.`);
  }

  collision(first: InputFile, second: InputFile): TypeError {
    const [a, b] = [this.of(first), this.of(second)];
    const output = a === b ? this.pathOf(a) : `since this disk takes ${a} and ${b} for one name`;
    return new TypeError(
      `${first.name} and ${second.name} would have the same output, ${output}. Rename one, leave one out, or give "mirrored" another name.`,
    );
  }
}
