const MIB = 1024 * 1024;

/**
 * The collector frees buffers by the dozen. glibc then gives their memory back to the system, and the next ones pay
 * for a fault on every page. It raises these two limits by itself as larger blocks are freed, and this is where it stops.
 */
const SETTINGS = { MALLOC_MMAP_THRESHOLD_: String(32 * MIB), MALLOC_TRIM_THRESHOLD_: String(64 * MIB) };

/** The variables to add for a worker. It gets none if the user has tuned the allocator, or if kept memory would count against it. */
export function mallocSettingsFor(env: NodeJS.ProcessEnv, hasMemoryLimit: boolean): Record<string, string> {
  const isTuned = Object.keys(env).some(
    (name) => /^(MALLOC_|GLIBC_TUNABLES$)/.test(name) && env[name] !== undefined,
  );
  return process.platform !== 'linux' || isTuned || hasMemoryLimit ? {} : SETTINGS;
}
