export { InProcessPool } from './pool.js';
