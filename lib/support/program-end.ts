import { shareListener } from './shared-listener.js';

/** Calls back each time that the program has nothing left to do. Gives a function that stops listening. */
export const onProgramEnd = shareListener((listener) => {
  process.on('beforeExit', listener);
  return () => process.off('beforeExit', listener);
});
