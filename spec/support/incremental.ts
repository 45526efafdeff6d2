import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Reactor } from 'fork-reactor';
import { jsonLines, lines, mirrored, partitioned, paths } from 'fork-reactor/files';
import { InProcessPool } from 'fork-reactor/testing';
import { folderWith, textOf, toJsonLines } from './files.js';
import { collect, tempFolder } from './helpers.js';

export const inProcess = (options) => new Reactor({ pool: new InProcessPool(), ...options });
export const carryOn = { stopOnError: false };
export const counts = (added, changed, removed, unchanged) => ({ added, changed, removed, unchanged });

/** A project with these inputs. `seen` gets the name of the file of each task that runs. */
export function setUp(files, root = tempFolder()) {
  const at = (name = '') => join(root, name);
  const [input, seen] = [folderWith(files, at('in')), []];
  const action = (task, { location }) => {
    seen.push(basename(location?.file ?? task));
    const value = location ? task : textOf(task);
    if (value === 'throw') throw new Error('no');
    return value === 'nothing' ? undefined : value;
  };
  const common = { action, checkpoint: at('checkpoint'), incremental: true };
  const write = (job) => (more, options) => (
    (seen.length = 0),
    inProcess(options).write({ ...common, ...job, ...more })
  );
  return {
    at,
    input,
    seen,
    common,
    edit: (changes) => folderWith(changes, input),
    remove: (name) => rmSync(join(input, name)),
    mirror: write({ tasks: paths(input), to: mirrored(at('out'), '*.x') }),
    join: write({ tasks: lines(input), to: lines(at('out')), rejects: undefined }),
    split: write({
      tasks: jsonLines(input),
      to: partitioned(at('out'), jsonLines('part.jsonl'), { by: 'k' }),
    }),
    parts: () => collect(jsonLines(at('out'))),
  };
}
export const keyed = (...keys) => toJsonLines(keys.map((k) => ({ k })));
