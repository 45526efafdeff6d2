// The work of the benchmarks that turn each file into a file, and piscina's way to do it.
import { closeSync, fdatasyncSync, openSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { marked } from 'marked';
import { ofFile } from './orders.js';

export const toHtml = (path) => marked.parse(readFileSync(path, 'utf8'));

/** As `mirrored` does, it syncs each file before that gets its name. */
function writeWhole(path, content) {
  const fd = openSync(`${path}.partial`, 'w');
  writeFileSync(fd, content);
  fdatasyncSync(fd);
  closeSync(fd);
  renameSync(`${path}.partial`, path);
}

export const writePage = ({ from, to }) => writeWhole(to.replace(/\.md$/, '.html'), toHtml(from));
export const writeShard = ({ from, to }) => writeWhole(to, gzipSync(ofFile(from)));
