import { Module } from 'node:module';
import { basename, dirname } from 'node:path';
import type { TypeScriptHint } from '../../protocol/messages.js';

/** Flags that would make a worker run something else, wait for a debugger, or read a file that it has no need of. */
const NOT_INHERITED =
  /^(-[epic]|-pe|--(eval|print|input-type|interactive|check|run|entry-url)|--(no-)?(inspect|debug|watch|test|experimental-test|env-file)(-[\w-]+)?)(=|$)/;

/** The `ts-node` command lists its own script among the flags, and loaders that only that script can start. */
const TS_NODE_SCRIPT =
  /ts-node[\\/]dist[\\/](bin[\w-]*|child[\\/]child-entrypoint)\.js$|[\\/]\.bin[\\/]ts-node[\w-]*$/;
const TS_NODE_HELPER = /ts-node[\\/](child-loader\.mjs|dist[\\/]child[\\/])/;

/** Of this process's flags, those that workers should have too. */
export function inheritedFlags(execArgv: readonly string[]): string[] {
  const groups: string[][] = [];
  for (const word of execArgv) {
    if (TS_NODE_SCRIPT.test(word)) break;
    // Node's flags end at the script, so a word without a dash is the value of the flag before it.
    if (word.startsWith('-')) groups.push([word]);
    else groups.at(-1)?.push(word);
  }
  return groups
    .filter((group) => group[0] !== '--' && !NOT_INHERITED.test(group[0]?.replace(/_/g, '-') ?? ''))
    .filter((group) => !group.some((word) => TS_NODE_HELPER.test(word)))
    .flat();
}

export function inheritedEnv(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  // As in Node, only a space parts two words, and a backslash escapes only inside quotes.
  const words = env.NODE_OPTIONS?.match(/(?:[^ "]|"(?:\\.|[^"\\])*")+/g);
  // A flag can be quoted as a whole. Moving the quote past its name changes nothing for Node.
  const flags = words?.map((word) => word.replace(/^"(-[\w-]+)"$/, '$1').replace(/^"(-[\w-]+=)/, '$1"'));
  return {
    ...env,
    NODE_OPTIONS: flags && inheritedFlags(flags).join(' '),
    // How `node --test` and `node --watch` tell their own children to report back.
    NODE_TEST_CONTEXT: undefined,
    WATCH_REPORT_DEPENDENCIES: undefined,
  };
}

/** What `module.enableCompileCache` was given, if this process has called it. */
export function compileCacheFolder(): string | undefined {
  const folder = (Module as { getCompileCacheDir?(): string | undefined }).getCompileCacheDir?.();
  // Node gives the folder that it has made in there for its own version.
  return folder && basename(folder).startsWith(`${process.version}-`) ? dirname(folder) : folder;
}

const TS_NODE_INSTANCE = Symbol.for('ts-node.register.instance');

export function typeScriptHint(folder: string): TypeScriptHint {
  const tsNode = Reflect.get(process, TS_NODE_INSTANCE) as { configFilePath?: string } | undefined;
  if (tsNode) {
    // The command lists its own arguments after its script.
    const at = process.execArgv.findIndex((word) => TS_NODE_SCRIPT.test(word));
    const [tsNodePath, ...words] = at < 0 ? [] : process.execArgv.slice(at);
    const modules = words.flatMap((word, i) =>
      /^(-r|--require)$/.test(words[i - 1] ?? '') ? word : (/^--require=(.+)/.exec(word)?.[1] ?? []),
    );
    const preload = modules.length > 0 ? { modules, folder } : undefined;
    return { prefer: 'ts-node', tsconfig: tsNode.configFilePath, tsNodePath, preload };
  }
  const stripsTypes = Boolean(Reflect.get(process.features, 'typescript'));
  return stripsTypes && /\.[cm]?ts$/.test(process.argv[1] ?? '') ? { prefer: 'node' } : {};
}
