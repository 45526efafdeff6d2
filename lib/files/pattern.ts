import { expand } from 'brace-expansion';
import picomatch from 'picomatch';
import { InputFault } from '../formats/fault.js';

const MAX_EXPANSIONS = 100_000;
/** What Hadoop, Spark and Delta keep beside their data. No wildcard stands for these. */
const BOOKKEEPING =
  /^_(SUCCESS|temporary|(common_|spark_)?metadata|delta_log|(started|committed)_\w+|\$folder\$)$/;

/** Says which entries of one folder are wanted. */
export interface Filter {
  takes(name: string): boolean;
  /** Gives the filter for a folder within it, unless nothing there is wanted. */
  enter(name: string): Filter | undefined;
}

const isVisible = (name: string): boolean => name[0] !== '.' && name[0] !== '_';

/** For a folder that is given by its name. */
export const VISIBLE: Filter = { takes: isVisible, enter: (name) => (isVisible(name) ? VISIBLE : undefined) };

export function takesPath(filter: Filter | undefined, parts: readonly string[]): boolean {
  for (const part of parts.slice(0, -1)) filter = filter?.enter(part);
  return filter?.takes(parts.at(-1)!) ?? false;
}

/** A place between two parts of a pattern. Expansions that begin alike share it, so thousands cost little more than one. */
class Step {
  names: Map<string, Step> | undefined;
  wildcards: Map<string, Step> | undefined;
  /** Where `**` leads. */
  deep: Step | undefined;
  isEnd = false;

  constructor(readonly isDeep = false) {}

  add(part: string): Step {
    if (part === '**') return (this.deep ??= new Step(true));
    const steps = /[*?[\\]/.test(part)
      ? (this.wildcards ??= new Map<string, Step>())
      : (this.names ??= new Map<string, Step>());
    return steps.get(part) ?? steps.set(part, new Step()).get(part)!;
  }
}

/** With `isStrict`, a wildcard stands for no leading underscore, so the pattern leaves out all that a folder does. */
export function filterOf(pattern: string, isStrict = false): Filter {
  const matchers = new Map<string, (name: string) => boolean>();
  const isSpeltOnly = (name: string): boolean => name[0] === '_' && (isStrict || BOOKKEEPING.test(name));
  const matches = (part: string, name: string): boolean =>
    (part[0] === '_' || !isSpeltOnly(name)) &&
    (name[0] !== '.' || /^\\?\./.test(part)) &&
    (matchers.get(part) ?? matchers.set(part, compile(part)).get(part)!)(name);

  const stepsAfter = (steps: Step[], name: string): Step[] => {
    const next: Step[] = [];
    for (const step of steps) {
      if (step.isDeep && name[0] !== '.' && !isSpeltOnly(name)) next.push(step);
      const named = step.names?.get(name);
      if (named) next.push(named);
      step.wildcards?.forEach((after, part) => matches(part, name) && next.push(after));
    }
    return next;
  };
  const filterAt = (reached: Step[]): Filter | undefined => {
    const all = new Set(reached);
    for (const { deep } of all) if (deep) all.add(deep);
    const steps = [...all].filter(({ names, wildcards, isDeep }) => names ?? wildcards ?? isDeep);
    if (steps.length === 0) return undefined;
    return {
      takes: (name) => stepsAfter(steps, name).some(({ isEnd }) => isEnd),
      enter: (name) => filterAt(stepsAfter(steps, name)),
    };
  };
  return filterAt([stepsOf(pattern)]) ?? { takes: () => false, enter: () => undefined };
}

function stepsOf(pattern: string): Step {
  const first = new Step();
  // Unlike in a shell, a whole pattern such as `**.csv` reaches into folders. Programs rely on that.
  for (const each of expansionsOf(pattern.replace(/^\*\*(?=(\.\w+)+$)/, '**/*'))) {
    const parts = each.split('/');
    if (parts.includes('..'))
      throw new InputFault(
        'it has ".." after a wildcard or within braces. Give a list of patterns, each with its own folder.',
      );
    let step = first;
    for (const part of parts) if (part !== '' && part !== '.') step = step.add(part);
    step.isEnd ||= parts.at(-1) !== '' && parts.at(-1) !== '.';
  }
  return first;
}

export function expansionsOf(pattern: string): string[] {
  // The library takes one of two backslashes away, and leaves `${a,b}` for a variable.
  const guarded = pattern.replaceAll('\\\\', '\\\\\\\\').replace(/\\?\$(?=\{)/g, '[$]');
  const expansions = expand(guarded, { max: MAX_EXPANSIONS + 1, maxLength: Infinity });
  if (expansions.length <= MAX_EXPANSIONS) return expansions;
  throw new InputFault(
    `its braces stand for more than ${MAX_EXPANSIONS} names. Use a wildcard, such as * or [0-9], in their place.`,
  );
}

/** As in a shell, only `*`, `?` and square brackets are special, and `[!a]` is any other letter. */
function compile(part: string): (name: string) => boolean {
  const glob = part.replace(/\\.|[(){}|+"]|\*+/gs, (sign) =>
    sign[0] === '*' ? '*' : sign.length > 1 ? sign : `\\${sign}`,
  );
  const options = { nonegate: true, noextglob: true, posix: true, windows: false, fastpaths: false };
  const expression = picomatch.makeRe(glob, options);
  return (name) => expression.test(name);
}
