import { type ClassTraits, hiddenStateOf } from './class-traits.js';
import { isBoundToProcess, lackOf, type ObjectKind } from './kinds.js';

interface Flaw {
  /** What the copy would lack. Without it, nothing of use would arrive, and the object is refused. */
  lacks?: string;
  remedy: string;
}

/** Says what is wrong with copying an instance, if anything is, and what the user can do about it. */
export function flawOf(
  value: object,
  kind: ObjectKind,
  traits: ClassTraits,
  isRegistered: boolean,
  isRoot: boolean,
): Flaw | undefined {
  const { name } = traits;
  if (kind === 'refused') return { remedy: name === 'Promise' ? 'Await it first.' : withCodec(name) };
  const lack = lackOf(value, kind, traits, isRegistered);
  if (!lack) return undefined;
  const isHollow = kind === 'fields' && Object.keys(value).length === 0 && hiddenStateOf(value, traits);
  if (isHollow && (isRoot || isBoundToProcess(value, traits)))
    return { remedy: `It has no fields that can travel, and would arrive as {}. ${withCodec(name)}` };
  const lacks = isHollow ? 'any of its state' : lack;
  if (name === traits.nativeBase || name === 'Object')
    return { lacks, remedy: 'Put that into a field of a plain object.' };
  const needsCodec = isHollow || traits.hasPrivateFields || /symbols|enumerable/.test(lack);
  return {
    lacks,
    remedy: needsCodec ? withCodec(name) : `Call registerClass(${name}) in the action's module.`,
  };
}

function withCodec(name: string): string {
  return `Pass plain data in its place, or call registerClass(${name}, { encode, decode }).`;
}
