import { URL, URLSearchParams } from 'node:url';
import { types } from 'node:util';
import type { ClassTraits } from './class-traits.js';
import { isError } from './error-parts.js';

/** How an object travels. One of kind `fields` is copied as its own enumerable fields. */
export type ObjectKind =
  | 'fields'
  | 'array'
  | 'view'
  | 'error'
  | 'url'
  | 'urlSearchParams'
  | 'map'
  | 'set'
  | 'date'
  | 'regExp'
  | 'boxed'
  | 'arrayBuffer'
  | 'refused';

export function kindOf(value: object, traits: ClassTraits): ObjectKind {
  if (Array.isArray(value)) return 'array';
  if (traits.nativeBase === undefined) {
    if (value instanceof URL) return 'url';
    return value instanceof URLSearchParams ? 'urlSearchParams' : 'fields';
  }
  if (ArrayBuffer.isView(value)) return 'view';
  if (types.isDate(value)) return 'date';
  if (types.isMap(value)) return 'map';
  if (types.isSet(value)) return 'set';
  if (isError(value)) return 'error';
  if (types.isRegExp(value)) return 'regExp';
  if (types.isArrayBuffer(value)) return 'arrayBuffer';
  // Bun implements these two natively.
  if (value instanceof URL) return 'url';
  if (value instanceof URLSearchParams) return 'urlSearchParams';
  return types.isBoxedPrimitive(value) && !types.isSymbolObject(value) ? 'boxed' : 'refused';
}

/** Whether an object of this kind is copied without its own fields, as a `Map` is copied as its entries alone. */
export function canHaveExtraFields(kind: ObjectKind, value: object): boolean {
  if (kind === 'boxed') return !types.isStringObject(value);
  return kind !== 'fields' && kind !== 'array' && kind !== 'view' && kind !== 'error';
}
