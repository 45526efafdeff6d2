import fc from 'fast-check';

const text = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary', maxLength: 80, size: 'max' }),
  fc.array(fc.integer({ min: 0, max: 0xffff })).map((codes) => String.fromCharCode(...codes)),
  fc
    .array(fc.integer({ min: 0, max: 255 }), { maxLength: 80, size: 'max' })
    .map((codes) => String.fromCharCode(...codes)),
);
const key = fc.oneof(text, fc.constantFrom('id', 'name', '__proto__', 'constructor', '0', '7', ''));
const leaf = fc.oneof(
  text,
  fc.double(),
  fc.integer(),
  fc.maxSafeInteger(),
  fc.constantFrom(null, undefined, true, false, -0),
);

const plain = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    leaf,
    fc.array(tie('value')),
    fc.dictionary(key, tie('value'), { noNullPrototype: true }),
  ),
})).value;

const exotic = fc.anything({
  key,
  withBigInt: true,
  withBoxedValues: true,
  withMap: true,
  withSet: true,
  withNullPrototype: true,
  withSparseArray: true,
  withTypedArray: true,
});

/** Values that `structuredClone` accepts, many of them near the edge between the two encodings. */
export const clonable = fc.oneof(
  plain,
  plain,
  exotic,
  fc.date({ noInvalidDate: true }),
  fc.array(leaf, { minLength: 60, maxLength: 70 }),
  fc
    .tuple(fc.sparseArray(leaf, { maxLength: 4 }), leaf)
    .map(([array, extra]) => Object.assign(array, { extra })),
);
