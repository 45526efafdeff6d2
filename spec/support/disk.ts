import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { afterSpec } from './hooks.js';

/** Until the end of the spec, `object[name]` calls `wrapper` with the real function and the arguments. */
export function intercept(object, name, wrapper) {
  const real = object[name];
  const spy = function (...args) {
    return wrapper(real.bind(this), ...args);
  };
  object[name] = Object.defineProperties(spy, Object.getOwnPropertyDescriptors(real));
  syncBuiltinESMExports();
  afterSpec(() => ((object[name] = real), syncBuiltinESMExports()));
}

/** For a spec that opens hundreds of checkpoints, each of which would start `flock`. They keep their other lock. */
export const withoutFlock = () =>
  intercept(fs, 'existsSync', (real, path) => !String(path).endsWith('/bin/flock') && real(path));

export const pathOf = (fd) => fs.readlinkSync(`/proc/self/fd/${fd}`);
// libuv opens /dev/null as a reserve along with its first stream, which can be during a spec.
const isCounted = (fd) => fs.existsSync(`/proc/self/fd/${fd}`) && pathOf(fd) !== '/dev/null';
export const openDescriptorCount = () => fs.readdirSync('/proc/self/fd').filter(isCounted).length;

/**
 * Makes this process's syncs instant until the end of the spec, since no spec cuts the power. Gives a list that gets
 * each `[step, path]` that changes a file or syncs one.
 */
export function watchDisk() {
  const steps = [];
  intercept(fs, 'fdatasync', (_real, fd, done) => (steps.push(['sync', pathOf(fd)]), setImmediate(done)));
  for (const name of ['write', 'writev'])
    intercept(fs, name, (real, fd, ...rest) => (steps.push(['write', pathOf(fd)]), real(fd, ...rest)));
  intercept(fs, 'renameSync', (real, from, to) => (steps.push(['rename', from]), real(from, to)));
  intercept(fs.promises, 'open', async (real, path, ...rest) =>
    Object.assign(await real(path, ...rest), { sync: async () => void steps.push(['sync', path]) }),
  );
  return steps;
}
