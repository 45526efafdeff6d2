import type { Debugger } from 'node:inspector';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { orUndefined } from '../../lib/codec/or-undefined.js';
import { isPlainNode, requireHere } from '../process.js';
import { noteContents } from './file-contents.js';

/** A file's code, as this process has compiled it. */
export interface LoadedScript {
  readonly file: string;
  readonly text: string;
  /** Whether a loader has rewritten the file, so that `text` depends on the loader and on where the file lies. */
  readonly isRewritten: boolean;
  /** The module that was being loaded or set up as an action's when this was compiled. */
  readonly loadedFor: string | undefined;
  /** A time before the file was read, as `Date.now()` gives it. */
  readonly loadedAfter: number;
}

interface LoadMarker {
  /** Held so that V8 goes on listing it. */
  readonly script: object;
  readonly module: string | undefined;
  readonly time: number;
}

// Taken before any action can replace it.
const { now } = Date;

/** V8 numbers scripts in the order of compiling. So an empty script marks a moment among them, at almost no cost. */
const marks = new Map<string, LoadMarker>();
let latestMark: LoadMarker | undefined;

/** The files in `require.cache`, each with the module that it was loaded for. V8 knows nothing of a JSON file or an addon. */
const required = new Map<string, string | undefined>();

/** The files that were required while `module` was loaded and set up. */
export function requiredFor(module: string): string[] {
  return [...required].flatMap(([file, loadedFor]) => (loadedFor === module ? file : []));
}

/** Notes that the scripts from now on are loaded for `module`, or else for no module in particular. */
export function markLoading(module: string | undefined): void {
  const filename = `fork-reactor:mark-${marks.size}`;
  const script = process.getBuiltinModule('node:vm').compileFunction('', [], { filename });
  for (const file of Object.keys(requireHere.cache))
    if (!required.has(file)) required.set(file, latestMark?.module);
  if (latestMark?.module !== undefined) noteContents(latestMark.module, latestMark.time);
  marks.set(filename, (latestMark = { script, module, time: now() }));
}

/** The scripts of the files that are wanted, by file and oldest first. Bun, Deno and a Node without an inspector list none. */
export function loadedScripts(isWanted: (file: string) => boolean): Map<string, LoadedScript[]> {
  return (isPlainNode && orUndefined(() => askInspector(isWanted))) || new Map<string, LoadedScript[]>();
}

/** A session within the process opens no port, and answers before `post` returns. */
function askInspector(isWanted: (file: string) => boolean): Map<string, LoadedScript[]> {
  const session = new (process.getBuiltinModule('node:inspector').Session)();
  session.connect();
  try {
    const parsed: Debugger.ScriptParsedEventDataType[] = [];
    session.on('Debugger.scriptParsed', ({ params }) => parsed.push(params));
    session.post('Debugger.enable');
    parsed.sort((a, b) => Number(a.scriptId) - Number(b.scriptId));

    const scripts = new Map<string, LoadedScript[]>();
    let mark: LoadMarker | undefined;
    for (const script of parsed) {
      mark = marks.get(script.url) ?? mark;
      const file = fileOf(script);
      if (file === undefined || !isWanted(file)) continue;
      const facts = {
        file,
        isRewritten: !/\.[cm]?js$/.test(file) || script.sourceMapURL?.startsWith('data:') === true,
        loadedFor: mark?.module,
        loadedAfter: mark?.time ?? now() - 1000 * process.uptime(),
      };
      session.post('Debugger.getScriptSource', { scriptId: script.scriptId }, (error, answer) => {
        if (!error)
          scripts.set(file, [...(scripts.get(file) ?? []), { ...facts, text: answer.scriptSource }]);
      });
    }
    return scripts;
  } finally {
    session.disconnect();
  }
}

/** A script's file, by the name that Node gave it. Its `url` will not do, since evaluated code can set that in a comment. */
function fileOf({ url, embedderName = url }: { url: string; embedderName?: string }): string | undefined {
  if (embedderName.startsWith('file:')) return orUndefined(() => fileURLToPath(embedderName));
  return isAbsolute(embedderName) ? embedderName : undefined;
}
