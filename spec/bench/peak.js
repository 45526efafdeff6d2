import { readFileSync } from 'node:fs';

/** Of this process alone. `maxRSS` starts from the size of the process that has forked it. */
export const peakMb = () => /VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'latin1'))[1] / 1024;
