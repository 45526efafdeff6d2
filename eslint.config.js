import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** The parts of lib/, from the top down. Each may import only those that are listed with it. */
const BASE = ['action', 'errors', 'index-set', 'register-class', 'protocol/', 'codec/', 'support/'];
const MAY_IMPORT = {
  'index|reactor|pool|engine|totals|load-engine': [
    'reactor',
    'pool',
    'engine',
    'totals',
    'load-engine',
    'per-file/',
    'write/',
    'checkpoint/identity',
    'status/',
    'run/',
    'local/index',
    'executor/',
    ...BASE,
  ],
  'status/': ['run/run-log', 'executor/', ...BASE],
  'per-file/': ['write/', 'run/', 'checkpoint/', 'formats/', 'executor/', ...BASE],
  'files/': [
    'per-file/',
    'write/',
    'run/',
    'checkpoint/fingerprint',
    'formats/',
    'executor/warnings',
    ...BASE,
  ],
  'write/': ['run/', 'checkpoint/', 'formats/', 'executor/', ...BASE],
  'run/': ['checkpoint/', 'executor/', ...BASE],
  'checkpoint/': BASE,
  'bullmq/': ['local/index', 'executor/', ...BASE],
  'testing/': ['formats/', 'executor/', ...BASE],
  'local/': ['process/', 'executor/', ...BASE],
  'process/': ['executor/options', ...BASE],
  'executor/': BASE,
  'action|errors|index-set|register-class': ['errors', 'protocol/', 'codec/', 'support/'],
  'formats/': ['protocol/', 'codec/', 'support/check'],
  'protocol/': ['codec/'],
  'codec/': [],
  'support/': ['codec/or-undefined'],
};

/** Refuses an import that begins with `prefix`, and goes on to anything but `allowed`. */
function importsOnly(files, prefix, allowed) {
  const names = allowed.map((name) => (name.endsWith('/') ? name : `${name}\\.js`));
  const regex = `^${prefix}(?!${[...names, '$'].join('|')})`;
  const message = `From outside its folder, this file may import only: ${allowed.join(', ') || 'nothing'}.`;
  return {
    files,
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': [
        'error',
        { selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`, message },
      ],
    },
  };
}

const layers = Object.entries(MAY_IMPORT).flatMap(([part, allowed]) =>
  part.endsWith('/')
    ? [
        importsOnly([`lib/${part}*.ts`], '\\.\\./', allowed),
        importsOnly([`lib/${part}*/*.ts`], '\\.\\./\\.\\./', allowed),
      ]
    : importsOnly(
        part.split('|').map((name) => `lib/${name}.ts`),
        '\\./',
        allowed,
      ),
);

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['lib/**', 'workers/**'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // Methods are handed to `captureStackTrace`, which never calls them.
      '@typescript-eslint/unbound-method': 'off',
      // Abort reasons, and what users' code throws, are passed on as they are.
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
    },
  },
  {
    files: ['spec/**', 'examples/**'],
    languageOptions: {
      globals: Object.fromEntries(
        [...Object.getOwnPropertyNames(globalThis), '__filename', 'exports', 'module', 'require'].map(
          (name) => [name, 'readonly'],
        ),
      ),
    },
  },
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  layers,
  importsOnly(['workers/**'], '[./]*/lib/', ['formats/', 'protocol/', 'codec/']),
);
