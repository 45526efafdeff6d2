// Node loads each ES module in about a millisecond, and every worker loads the library again when
// its action imports it. So the code ships in a few files. `tsc` checks it and writes the declarations.
import { build } from 'rolldown';

const bundle = (dir, input) => ({
  input,
  platform: 'node',
  external: /^[^./]/,
  output: {
    dir,
    sourcemap: true,
    chunkFileNames: '[name]-[hash].js',
    cleanDir: true,
    minifyInternalExports: false,
  },
});

await build([
  bundle('dist/lib', {
    index: './lib/index.ts',
    'status/index': './lib/status/index.ts',
    'bullmq/index': './lib/bullmq/index.ts',
  }),
  bundle('dist/workers', './workers/fork-reactor-worker.ts'),
]);
