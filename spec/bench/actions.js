import { defineAction } from 'fork-reactor';
import work from './work.cjs';

const define = (name) => defineAction(import.meta.url, work[name]);

export const [add5, shout, retag, echo, hashShort, hashLong, spin, block] =
  'add5 shout retag echo hashShort hashLong spin block'.split(' ').map(define);
export const [transpile, format, parse, compress, total] = 'transpile format parse compress total'
  .split(' ')
  .map(define);
export const [lint, minify, highlight, yaml, mandelbrot, trees] =
  'lint minify highlight yaml mandelbrot trees'.split(' ').map(define);
