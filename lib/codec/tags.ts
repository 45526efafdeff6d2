/** The first byte of an encoded value. Checkpoints store these, so a number never changes its meaning. */
export const Tag = {
  Undefined: 0,
  Null: 1,
  False: 2,
  True: 3,
  Int32: 4,
  Float64: 5,
  ShortLatin1: 6,
  Latin1: 7,
  Utf16: 8,
  Array: 9,
  Object: 10,
  Buffer: 11,
  V8: 12,
} as const;
