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

/** Containers that hold one another, twice and in cycles. */
const linked = fc
  .tuple(fc.array(fc.nat(3), { minLength: 1, maxLength: 6 }), fc.array(fc.tuple(fc.nat(5), fc.nat(5), leaf)))
  .map(([kinds, links]) => {
    const nodes = kinds.map((kind) => [{}, [], new Map(), new Set()][kind]);
    links.forEach(([from, to, value], n) => {
      const [node, target] = [nodes[from % nodes.length], nodes[to % nodes.length]];
      if (node instanceof Map) node.set(n, target).set(`v${n}`, value);
      else if (node instanceof Set) node.add(target);
      else node[Array.isArray(node) ? node.length : `k${n}`] = target;
    });
    return nodes[0];
  });

const large = fc
  .tuple(fc.oneof(plain, exotic, linked), text, fc.constantFrom(600, 2100))
  .map(([part, word, length]) => [...Array.from({ length }, (_, n) => word + n), part]);

/** Values that `structuredClone` accepts, many of them near the edge between a tree and a graph. */
export const clonable = fc.oneof(
  plain,
  plain,
  exotic,
  linked,
  large,
  fc.array(fc.oneof(fc.integer(), fc.constant(-0)), { minLength: 65, maxLength: 70 }),
  fc.date({ noInvalidDate: true }),
  fc.array(leaf, { minLength: 60, maxLength: 70 }),
  fc
    .tuple(fc.sparseArray(leaf, { maxLength: 4 }), leaf)
    .map(([array, extra]) => Object.assign(array, { extra })),
);
