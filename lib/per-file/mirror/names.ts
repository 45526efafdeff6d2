import { statSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { orUndefined } from '../../codec/or-undefined.js';
import { outputNameOf } from '../../formats/mirrored.js';
import type { InputFile, InputFiles } from '../../run/source/input-files.js';
import { paced } from '../../support/pacer.js';
import { foldCase } from '../../write/folder/keys.js';
import { realPathCache } from '../../write/paths.js';

const NO_NAME = /(^|\/)\.{0,2}(\/|$)/;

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
    if (orUndefined(() => statSync(this.folder).isDirectory()) === false)
      throw new TypeError(`${this.folder} is no folder. Remove it, or give "mirrored" another path.`);
    const realPathOf = realPathCache();
    const taken = new Map(
      own.map(({ option, path }) => [path, `which "${option}" needs too. Give each its own file.`]),
    );
    const inputs = inputsByRealPath(files);
    const outputs = new OutputsByFolder();
    const folders = new Map<string, { real: string; file: InputFile }>();
    const outputAt = (real: string): InputFile | undefined =>
      outputs.alikeTo(real).find((file) => realPathOf(this.pathOf(this.of(file))) === real);

    await paced(files.list, (file) => {
      if (!file.state)
        throw new TypeError(
          `"mirrored" makes a file of each file, but ${file.name} is a stream or a pipe. Write to one file.`,
        );
      const name = this.of(file);
      const folder = name.slice(0, name.lastIndexOf('/') + 1);
      if (!folders.has(folder))
        folders.set(folder, { real: realPathOf(this.pathOf(`${folder}x`)).slice(0, -1), file });
      const realFolder = folders.get(folder)!.real;
      const real = realFolder + name.slice(folder.length);
      const [input, finder] = [inputs(realFolder)?.get(real), files.finderOf(real)];
      const fault = NO_NAME.test(name)
        ? 'which is no file in the folder. Give "mirrored" another name.'
        : input
          ? `which is the input ${input.name}. Give "mirrored" another folder or name.`
          : finder
            ? `which the next run would read as a part of ${finder}. Give "mirrored" a folder outside that.`
            : taken.get(real);
      if (fault) throw new TypeError(`The output of ${file.name} is ${this.pathOf(name)}, ${fault}`);
      const [alike] = outputs.alikeTo(real);
      const same = alike && outputAt(real);
      if (same) throw this.collision(same, file);
      if (alike) this.alike.push([alike, file]);
      outputs.add(real, file);
    });
    await paced(folders, ([name, { file }]) => {
      for (let folder = posix.dirname(`${name}x`); folder !== '.'; folder = posix.dirname(folder)) {
        const other = outputAt(realPathOf(this.pathOf(folder)));
        if (other)
          throw new TypeError(
            `${this.pathOf(folder)} is the output of ${other.name}, and the folder for that of ${file.name}. Give "mirrored" another name.`,
          );
      }
    });
  }

  collision(first: InputFile, second: InputFile): TypeError {
    const [a, b] = [this.of(first), this.of(second)];
    const output = a === b ? this.pathOf(a) : `since this disk takes ${a} and ${b} for one name`;
    return new TypeError(
      `${first.name} and ${second.name} would have the same output, ${output}. Rename one, leave one out, or give "mirrored" another name.`,
    );
  }
}

/** Inputs by their outputs' real paths, as a disk that ignores case sees those. Whole paths as keys would take thrice the memory. */
class OutputsByFolder {
  readonly #folders = new Map<string, Map<string, InputFile | InputFile[]>>();

  add(real: string, file: InputFile): void {
    const [outputs, name] = this.#placeOf(real);
    const before = outputs.get(name);
    outputs.set(name, before ? [before, file].flat() : file);
  }

  alikeTo(real: string): InputFile[] {
    const [outputs, name] = this.#placeOf(real);
    return ([] as InputFile[]).concat(outputs.get(name) ?? []);
  }

  #placeOf(real: string): [outputs: Map<string, InputFile | InputFile[]>, name: string] {
    const start = real.lastIndexOf(sep) + 1;
    const folder = foldCase(real.slice(0, start));
    if (!this.#folders.has(folder)) this.#folders.set(folder, new Map());
    return [this.#folders.get(folder)!, foldCase(real.slice(start))];
  }
}

/** Gives a function from a real folder to all the inputs, if that folder has any. Most outputs lie apart, and need no such map. */
function inputsByRealPath({
  list,
}: InputFiles): (folder: string) => Map<string | undefined, InputFile> | undefined {
  const folders = new Set(list.map(({ realPath = '' }) => realPath.slice(0, realPath.lastIndexOf(sep) + 1)));
  let inputs: Map<string | undefined, InputFile> | undefined;
  return (folder) =>
    folders.has(folder) ? (inputs ??= new Map(list.map((file) => [file.realPath, file]))) : undefined;
}
