// Compilers and coverage tools rewrite functions to call helpers, which they put elsewhere in the file.

/** Takes any read, call or increment, which is all that a coverage counter is used for. */
const counter: unknown = new Proxy(() => undefined, {
  get: (_target, key) => (key === Symbol.toPrimitive ? () => 0 : counter),
  apply: () => counter,
  set: () => true,
});

const keepName = (target: object, value: string): object =>
  Object.defineProperty(target, 'name', { value, configurable: true });

/** TypeScript's `async` for targets before ES2017, which is ts-jest's default. */
function awaiter(
  self: unknown,
  args: unknown[] | undefined,
  _promise: unknown,
  body: (...args: unknown[]) => Generator,
): Promise<unknown> {
  const drive = async (): Promise<unknown> => {
    const steps = body.apply(self, args ?? []);
    for (let step = steps.next(); ;) {
      if (step.done) return step.value;
      step = await Promise.resolve(step.value).then(
        (value) => steps.next(value),
        (error: unknown) => steps.throw(error),
      );
    }
  };
  return drive();
}

const REWRITERS: [RegExp, string][] = [
  [/^cov_\w+$/, "Istanbul's coverage (Jest, nyc or Vitest)"],
  [/^__v(ite|i)_/, 'Vitest'],
  [/^__webpack_|WEBPACK_IMPORTED|^__nccwpck_/, 'webpack'],
  [/^stry[A-Z]/, 'Stryker'],
  [/^(__\w+|tslib_1)$/, 'TypeScript or esbuild'],
  [
    /^_(async|objectSpread|objectWithout|slicedToArray|toConsumable|interop|regenerator|createFor|defineProp|typeof|extends|classCall|createClass|ts_|[a-z]+_[a-z_]+$)/,
    'Babel or SWC',
  ],
];

/** The tool that a name is likely to come from. */
export function rewriterOf(name: string): string | undefined {
  return REWRITERS.find(([pattern]) => pattern.test(name))?.[1];
}

/** Stand-ins for the helpers that `text` names, where their meaning is certain. */
export function helpersFor(text: string, evaluate: (code: string) => unknown): Record<string, unknown> {
  const counters = text.match(/\bcov_\w+(?=\(\)\.[sfb]\[|\.[sfb]\[)/g) ?? [];
  const withDefault = (value: { __esModule?: boolean }): unknown =>
    value.__esModule ? value : { ...value, default: value };
  const known: Record<string, unknown> = {
    __name: keepName,
    __awaiter: awaiter,
    __importStar: withDefault,
    _interopRequireWildcard: withDefault,
    __vite_ssr_dynamic_import__: evaluate('(name) => import(name)'),
    ...Object.fromEntries(counters.map((name) => [name, counter])),
  };
  return Object.fromEntries(Object.entries(known).filter(([name]) => text.includes(name)));
}
