import { fileURLToPath } from 'node:url';
import { WORKER_FILE } from './protocol/marks.js';

// Only this file asks where it is: the bundle puts shared code in the same folder, the top of lib/.

export const LIBRARY_FOLDER = fileURLToPath(new URL('.', import.meta.url));
export const WORKER_PATH = fileURLToPath(new URL(`../workers/${WORKER_FILE}`, import.meta.url));
