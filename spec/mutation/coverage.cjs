// Every mutated file loads this. While $MUTATION_LOG is set, it appends the id of each mutant that is reached to that
// file. It does so at once, since specs kill the programs that they start.
const { appendFileSync } = process.getBuiltinModule('node:fs');

const stryker = (globalThis.__stryker__ ??= {});

/** Without a `log`, nothing is recorded. Each module keeps `mutantCoverage` itself, so only its `static` is replaced. */
stryker.startLog = (log) => {
  // Stryker counts in this object. Only the first count of an id gets as far as its prototype.
  const set = (_target, id, value, counts) => {
    appendFileSync(log, `${id}\n`);
    return Reflect.defineProperty(counts, id, { value, writable: true });
  };
  (stryker.mutantCoverage ??= { perTest: {} }).static = log ? Object.create(new Proxy({}, { set })) : {};
};

if (process.env.MUTATION_LOG && !stryker.mutantCoverage) stryker.startLog(process.env.MUTATION_LOG);
