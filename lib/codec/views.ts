type ViewConstructor = new (buffer: ArrayBuffer) => ArrayBufferView;

/** A `Buffer`, a typed array or a `DataView`, by the name of its class. */
export function createView(name: string, buffer: ArrayBuffer): ArrayBufferView {
  if (name === 'Buffer') return Buffer.from(buffer);
  const View = /^(\w+\d\w*Array|DataView)$/.test(name) && (Reflect.get(globalThis, name) as ViewConstructor);
  if (!View) throw new Error(`this version of Node has no ${name}`);
  return new View(buffer);
}

const TYPED_ARRAY = Object.getPrototypeOf(Uint8Array.prototype) as object;

/** The name of the built-in class that a view is or extends. */
export function viewNameOf(view: ArrayBufferView): string {
  if (Buffer.isBuffer(view)) return 'Buffer';
  return (Reflect.get(TYPED_ARRAY, Symbol.toStringTag, view) as string | undefined) ?? 'DataView';
}
