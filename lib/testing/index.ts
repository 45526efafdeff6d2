export { createContext } from './context.js';
export { InProcessPool } from './pool.js';
