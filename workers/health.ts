import { orUndefined } from '../lib/codec/or-undefined.js';

/**
 * Why a process cannot be trusted after an error. Many WebAssembly libraries refuse every call after one `trap`, and
 * a `shortage` of descriptors or memory comes from a leak more often than from the task that met it.
 */
export type HealthProblem = 'trap' | 'shortage';

const SHORTAGE_CODES: unknown[] = ['EMFILE', 'ENFILE', 'ENOMEM', 'ERR_MEMORY_ALLOCATION_FAILED'];
/** V8 gives its own failed allocations no code. */
const FAILED_ALLOCATION =
  /allocation failed|out of memory|could not allocate|unable to grow instance memory|maximum memory size exceeded/i;
const MAX_ERRORS = 100;

/** Looks at what was thrown, at its `cause`, and at the `errors` of an `AggregateError`, however deep. */
export function healthProblemIn(thrown: unknown): HealthProblem | undefined {
  const errors = new Set([thrown]);
  for (const error of errors) {
    // Getters may throw.
    const problem = orUndefined(() => {
      const { name, code, message, cause, errors: parts } = error as Record<string, unknown>;
      if (errors.size < MAX_ERRORS)
        for (const inner of [
          cause,
          ...(Array.isArray(parts) ? (parts.slice(0, MAX_ERRORS) as unknown[]) : []),
        ])
          errors.add(inner);
      if (SHORTAGE_CODES.includes(code) || (name === 'RangeError' && FAILED_ALLOCATION.test(String(message))))
        return 'shortage';
      return isTrap(error) ? 'trap' : undefined;
    });
    if (problem) return problem;
  }
  return undefined;
}

function isTrap(error: unknown): boolean {
  // There is none under `--jitless`.
  const { WebAssembly } = globalThis as { WebAssembly?: { RuntimeError: ErrorConstructor } };
  if (WebAssembly && error instanceof WebAssembly.RuntimeError) return true;
  // One from another context, such as a `vm` script's, is known by its class being built in.
  const { constructor } = error as object;
  return constructor.name === 'RuntimeError' && String(constructor).includes('[native code]');
}
