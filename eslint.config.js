import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const mayNotImport = (files, regex) => ({
  files,
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ regex, message: 'Imports run one way: reactor, run, pool, protocol.' }] },
    ],
  },
});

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
  mayNotImport(['workers/**'], '/lib/(?!protocol/)'),
  mayNotImport(['lib/protocol/**'], '^\\.\\./'),
  mayNotImport(['lib/pool/**', 'lib/bullmq/**'], '/(run|status)/|/reactor\\.js'),
  mayNotImport(['lib/run/**'], '/(status|bullmq)/|/reactor\\.js|/pool/(?!executor|task-error)'),
);
