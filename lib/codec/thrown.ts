import { inspect, types } from 'node:util';
import { readValue } from './read-value.js';
import { encodeValue } from './write-value.js';

// V8's serializer drops an error's name, code and fields, and gives up on the whole error over one
// field. So errors travel as a table, in which each field stands or falls alone.

type Part = { node: number } | { list: Part[] } | { value: Buffer };
type Field = [key: string, part: Part, enumerable: boolean];
interface ErrorNode {
  base: string;
  fields: Field[];
}

const CLASSES = { TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError, AggregateError };
const MAX_ERRORS = 10_000;
const MAX_FIELD_BYTES = 64 * 1024 * 1024;

function isError(value: unknown): value is Error {
  return types.isNativeError(value) || value instanceof Error;
}

function baseOf(value: object): string {
  if (!isError(value)) return 'Object';
  if (value instanceof DOMException) return 'DOMException';
  return Object.entries(CLASSES).find(([, base]) => value instanceof base)?.[0] ?? 'Error';
}

function attempt<T>(produce: () => T): T | undefined {
  try {
    return produce();
  } catch {
    return undefined;
  }
}

class ErrorTable {
  readonly #nodes = new Map<object, number>();

  part(value: unknown): Part | undefined {
    if (Array.isArray(value) && value.some(isError)) {
      return { list: value.map((item: unknown) => this.#item(item)) };
    }
    return this.#single(value);
  }

  #single(value: unknown): Part | undefined {
    if (isError(value)) return this.refer(value);
    const bytes = encodeValue(value);
    return bytes.length > MAX_FIELD_BYTES ? undefined : { value: bytes };
  }

  refer(value: object): Part | undefined {
    const node = this.#nodes.get(value) ?? this.#nodes.size;
    if (node >= MAX_ERRORS) return undefined;
    this.#nodes.set(value, node);
    return { node };
  }

  /** Also visits the errors that describing adds, so a long chain of causes needs no recursion. */
  describeAll(): ErrorNode[] {
    const nodes: ErrorNode[] = [];
    for (const value of this.#nodes.keys()) nodes.push(this.#describe(value));
    return nodes;
  }

  #item(value: unknown): Part {
    return attempt(() => this.#single(value)) ?? { value: encodeValue(summarize(value)) };
  }

  #describe(value: object): ErrorNode {
    const base = attempt(() => baseOf(value)) ?? 'Error';
    const own = attempt(() => Object.getOwnPropertyNames(value)) ?? [];
    const fields: Field[] = [];
    for (const key of new Set(['name', 'message', 'stack', 'code', ...own])) {
      attempt(() => {
        const part = key in value ? this.part(Reflect.get(value, key)) : undefined;
        if (part) fields.push([key, part, Object.prototype.propertyIsEnumerable.call(value, key)]);
      });
    }
    return { base, fields };
  }
}

/** Encodes whatever was thrown. It never throws itself. */
export function encodeThrown(thrown: unknown): Buffer {
  const table = new ErrorTable();
  const root = attempt(() => table.part(thrown)) ??
    (typeof thrown === 'object' && thrown !== null ? table.refer(thrown) : undefined) ?? {
      value: encodeValue(summarize(thrown)),
    };
  return attempt(() => encodeValue([root, table.describeAll()])) ?? encodeThrown(summarize(thrown));
}

function create({ base, fields }: ErrorNode): object {
  if (base === 'Object') return {};
  if (base === 'DOMException') {
    const text = (name: string): string | undefined => {
      const part = fields.find(([key]) => key === name)?.[1];
      return part && 'value' in part ? String(readValue(part.value)) : undefined;
    };
    return new DOMException(text('message'), text('name'));
  }
  if (base === 'AggregateError') return new AggregateError([]);
  return Object.hasOwn(CLASSES, base) ? new CLASSES[base as 'TypeError']() : new Error();
}

/** It never throws, so that a failure always has an outcome. */
export function decodeThrown(bytes: Buffer): unknown {
  try {
    return rebuild(bytes);
  } catch (error) {
    return new Error(`what was thrown cannot be decoded (${summarize(error)})`);
  }
}

function rebuild(bytes: Buffer): unknown {
  const [root, nodes] = readValue(bytes) as [Part, ErrorNode[]];
  const objects = nodes.map(create);
  const build = (part: Part): unknown => {
    if ('node' in part) return objects[part.node];
    return 'list' in part ? part.list.map(build) : readValue(part.value);
  };
  objects.forEach((object, node) => {
    for (const [key, part, enumerable] of nodes[node]?.fields ?? []) {
      attempt(() => {
        const value = build(part);
        if (!enumerable && key in object && Reflect.get(object, key) === value) return;
        Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
      });
    }
  });
  return build(root);
}

/** One short text for whatever was thrown, such as `TypeError: x is not a number`. */
export function summarize(thrown: unknown): string {
  const text = attempt(() => {
    if (typeof thrown === 'string') return thrown;
    if (isError(thrown)) return [thrown.name, thrown.message].filter(Boolean).join(': ');
    return inspect(thrown, { depth: 1, breakLength: Infinity, maxStringLength: 1000 });
  });
  if (text === undefined) return 'a value that cannot be shown';
  return text.length > 10_000 ? `${text.slice(0, 10_000)}…` : text;
}

export function stackOf(thrown: unknown): string | undefined {
  return isError(thrown) && typeof thrown.stack === 'string' ? thrown.stack : undefined;
}
