// The library ships as CommonJS, which every tool can load, with ES modules in front that pass on the
// same classes. It is bundled into a few files, since every worker loads it again when its action imports it.
// `tsc` checks the code and writes the declarations.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname } from 'node:path';
import { build } from 'rolldown';

const ENTRIES = ['index', 'files/index', 'status/index', 'bullmq/index', 'testing/index'];
/** What `load-engine.ts` requires when it is first needed. */
const LAZY = ['engine', 'totals'];

/** A user's bundle can be an ES module, where `require` does not exist. */
const builtinsWithoutRequire = {
  name: 'builtins-without-require',
  renderChunk: (code) => ({
    code: code.replace(/\brequire\("([\w:/]+)"\)/g, (call, name) =>
      isBuiltin(name) ? `process.getBuiltinModule("${name}")` : call,
    ),
    // No line moves.
    map: null,
  }),
};

/** `base` is what an action's module needs, and `engine` what it takes to start work. Each comes with its imports. */
const CHUNKS = [
  {
    name: 'base',
    priority: 2,
    test: /lib[\\/](action|errors|index-set|register-class|support[\\/]call-site|executor[\\/]executor|run[\\/](run-log|job[\\/]file-access))\.ts$/,
  },
  { name: 'engine', priority: 1, test: /lib[\\/](run|local|executor)[\\/]([\w-]+[\\/])?[\w-]+\.ts$/ },
];

/** Leaves an import as it is, for a file that is built by itself. */
const keepApart = (isMeant, path) => ({
  name: 'keep-apart',
  resolveId: (id, importer = '') => (isMeant(id, importer) ? { id: path, external: true } : null),
});

/** What the source takes from the CommonJS wrapper. In a user's bundle there may be none. */
const FROM_WRAPPER = {
  'import.meta.url': 'const OWN_FILE = typeof __filename === "string" ? __filename : "";',
  BUILT_REQUIRE: 'const OWN_REQUIRE = typeof require === "function" ? require : undefined;',
};

function introOf(moduleIds) {
  const sources = moduleIds.filter((id) => id.endsWith('.ts')).map((id) => readFileSync(id, 'utf8'));
  return Object.entries(FROM_WRAPPER)
    .flatMap(([name, line]) => (sources.some((source) => source.includes(name)) ? line : []))
    .join('\n');
}

const bundle = (input, output, { define, plugins = [], write = true } = {}) =>
  build({
    input,
    write,
    platform: 'node',
    plugins: [builtinsWithoutRequire, ...plugins],
    transform: { define: { 'import.meta.url': 'OWN_FILE', ...define } },
    output: {
      format: 'cjs',
      strict: true,
      esModule: false,
      comments: false,
      minifyInternalExports: false,
      chunkFileNames: '[name]-[hash].js',
      intro: ({ moduleIds }) => introOf(moduleIds),
      ...output,
    },
  });

/** execa, p-queue and the rest are ES modules only, so they are inlined, and their licences go along. */
function licencesOf(chunks) {
  const ids = chunks.flatMap(({ moduleIds = [] }) => moduleIds);
  const folders = new Set(
    ids.flatMap((id) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0] ?? []),
  );
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    if (!file) throw new Error(`${name} has no licence file.`);
    return `${name} ${version} (${license})\n\n${readFileSync(`${folder}/${file}`, 'utf8').trim()}\n`;
  });
}

rmSync('dist', { recursive: true, force: true });
// A worker compiles the parsers for files only if its run has files. The parent knows a worker's own stack frames
// by the name that both files end in.
const [WORKER, FORMATS] = ['./workers/fork-reactor-worker.ts', 'formats.fork-reactor-worker.js'];
const formatsApart = keepApart((id) => id.endsWith('/formatted-action.js'), `./${FORMATS}`);
await bundle(WORKER, { dir: 'dist/workers', codeSplitting: false }, { plugins: [formatsApart] });
await bundle('./lib/formats/formatted-action.ts', { file: `dist/workers/${FORMATS}`, codeSplitting: false });
// A library that is part of a user's bundle has no files beside it, and sends its workers all their code in one piece.
const worker = await bundle(WORKER, { codeSplitting: false }, { write: false });
const { output } = await bundle(
  Object.fromEntries([...ENTRIES, ...LAZY].map((name) => [name, `./lib/${name}.ts`])),
  { dir: 'dist/lib', codeSplitting: { groups: CHUNKS } },
  {
    define: { BUILT_WORKER_CODE: JSON.stringify(worker.output[0].code), BUILT_REQUIRE: 'OWN_REQUIRE' },
    plugins: LAZY.map((name) =>
      keepApart(
        (id, importer) => importer.endsWith('load-engine.ts') && id === `./${name}.js`,
        `./${name}.js`,
      ),
    ),
  },
);

for (const { name, exports } of output.filter(({ isEntry, name }) => isEntry && ENTRIES.includes(name))) {
  const folder = `dist/lib/${dirname(name)}`;
  writeFileSync(`${folder}/index.mjs`, `export { ${exports.join(', ')} } from './index.js';\n`);
  writeFileSync(`${folder}/index.d.mts`, `export * from './index.js';\n`);
}
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n');
writeFileSync('dist/THIRD-PARTY-LICENSES', licencesOf(output).join(`\n${'-'.repeat(80)}\n\n`));
