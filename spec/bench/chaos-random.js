export const seed = Number(process.argv[2] ?? 1);

let state = seed;

/** From 0 up to 1, in an order that the seed fixes. */
export const random = () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
