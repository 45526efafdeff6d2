import { isAbsolute, sep } from 'node:path';
import { isTsv } from '../formats/csv/options.js';
import type { MirroredFormat } from '../formats/mirrored.js';
import { Mirror } from '../per-file/mirror/mirror.js';
import { MirrorNames } from '../per-file/mirror/names.js';
import { Staging } from '../per-file/staging.js';
import { PerFileStore } from '../per-file/store.js';
import type { OutputFormat } from '../protocol/formats.js';
import { type Destination, fileAccessOf, type OutputJob } from '../run/job/file-access.js';
import type { InputFiles } from '../run/source/input-files.js';
import { checkValue, describeValue, rules } from '../support/check.js';
import { paced } from '../support/pacer.js';
import { toPath } from '../support/paths.js';
import { checkApartFrom, distinctFilesOf, isStdout } from '../write/paths.js';
import { codecOf } from '../write/targets/compression.js';
import { type Description, descriptions, isPath } from './options.js';
import { formatToWrite } from './output.js';

/** Checks the arguments of `mirrored`, and gives the function that makes its destination. */
export function checkMirrored(folder: string | URL, given: unknown): (job: OutputJob) => Destination {
  checkValue('folder', folder, rules.location);
  const file = descriptions.get(given as object);
  const name = nameOf(file?.locations.length === 1 ? file.locations[0] : given);

  return (job) => {
    checkJob(job);
    const names = new MirrorNames(toPath(folder), name);
    const staging = new Staging(names.folder);
    const reader = descriptions.get(job.tasks as object);
    const written = file ?? (reader && likeReader(reader));
    const whole: MirroredFormat = {
      kind: 'mirrored',
      staging: staging.path,
      name,
      hasChecksums: !!job.incremental,
    };
    const format = written ? formatToWrite(written, name ?? firstPathOf(written)) : whole;
    return {
      format,
      takesStdout: isStdout,
      async checkInputs(files, own) {
        await checkApartFrom(files.list, own);
        await names.check(files, distinctFilesOf(own));
        if (written) await checkExtensions(files, names, file ? undefined : format);
      },
      createStore: (plan, clock) =>
        new PerFileStore(plan, new Mirror(names, format, staging, plan.source.files!, plan.spec.warn), clock),
    };
  };
}

function nameOf(name: unknown): string | undefined {
  if (name === undefined) return undefined;
  if (typeof name !== 'string')
    throw new TypeError(
      `The second argument of mirrored is a name such as '*.webp', or a format with one, such as jsonLines('*.jsonl'), and not ${describeValue(name)}.`,
    );
  const parts = name.split(sep === '/' ? '/' : /[\\/]/);
  if (isAbsolute(name) || name.includes('\0') || parts.some((part) => /^\.{0,2}$/.test(part)))
    throw new TypeError(
      `The name ${JSON.stringify(name)} leads to no file within the folder of mirrored. Give one such as '*.webp' or '*/index.html'.`,
    );
  return parts.join('/');
}

function checkJob({ tasks, only, checkpoint, incremental }: OutputJob): void {
  const access = fileAccessOf(tasks);
  if (!access)
    throw new TypeError(
      '"mirrored" makes a file of each input file, so "tasks" must be files: paths(), lines(), jsonLines() or csv().',
    );
  if (only !== undefined && access.hasRecords)
    throw new TypeError(
      'With "only", "mirrored" would replace each file with a part of it. Pass fewer files instead.',
    );
  if (checkpoint !== undefined && !incremental)
    throw new TypeError(
      'A "checkpoint" with "mirrored" needs "incremental: true", since it goes file by file.',
    );
}

/** Without a format of their own, records are written as the kind of file that they were read from. */
function likeReader({ format, options, locations }: Description): Description {
  const kept = Object.entries(options).filter(([name]) => name === 'delimiter' || name === 'header');
  return { format, options: Object.fromEntries(kept), locations };
}

function firstPathOf({ locations: [first] }: Description): string | undefined {
  return first && isPath(first) ? toPath(first) : undefined;
}

/** A name must not promise what the file will not be. `guessed` is the format, if the user has not stated it. */
function checkExtensions(
  files: InputFiles,
  names: MirrorNames,
  guessed: OutputFormat | undefined,
): Promise<void> {
  const delimiter: unknown = guessed && Reflect.get(guessed, 'delimiter');
  return paced(files.list, (file) => {
    const path = names.pathOf(names.of(file));
    codecOf(path);
    if (delimiter === ',' && isTsv(path))
      throw new TypeError(
        `${path} would be written with commas. Give "mirrored" a format, such as csv('*.tsv').`,
      );
  });
}
