// Drives a checkpoint as a run does, but with no run, no workers and no waiting for the disk.
import fs, { readFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { openCheckpoint } from '../../lib/checkpoint/open.js';
import { Versions } from '../../lib/checkpoint/versions.js';
import { encodeValue } from '../../lib/codec/write-value.js';
import { intercept } from './disk.js';
import { tempFile } from './helpers.js';

/** Replaces a function of `node:fs` until the end of the spec. */
export const replaceInFs = (name, standIn) => intercept(fs, name, (_real, ...args) => standIn(...args));

export const systemError = (code) => Object.assign(new Error(code), { code });

export function recordOf(payload) {
  const header = Buffer.alloc(12);
  header.writeUInt32LE(payload.length);
  header.writeUInt32LE(crc32(header.subarray(0, 4)), 4);
  header.writeUInt32LE(crc32(payload), 8);
  return Buffer.concat([header, payload]);
}

export const float64s = (...numbers) => Buffer.from(Float64Array.from(numbers).buffer);

/** The records of a sound file. The first is its identity. */
export function recordsIn(path) {
  const [file, records] = [readFileSync(path), []];
  for (let start = 12, end; start < file.length; start = end) {
    end = start + 12 + file.readUInt32LE(start);
    records.push({ start, end, payload: file.subarray(start + 12, end) });
  }
  return records;
}

export class CheckpointDriver {
  warnings = [];
  errors = [];
  /** The size of the file each time that the disk was told to keep it, or 'folder' for its folder. */
  synced = [];

  constructor(path = tempFile('job.checkpoint')) {
    this.path = path;
    const note = (fd) => this.synced.push(fs.fstatSync(fd).isFile() ? fs.fstatSync(fd).size : 'folder');
    replaceInFs('fdatasync', (fd, done) => (note(fd), done(null)));
    replaceInFs('fdatasyncSync', note);
    intercept(fs.promises, 'open', async (real, ...args) => {
      const handle = await real(...args);
      return Object.assign(handle, { sync: async () => void note(handle.fd) });
    });
  }

  get bytes() {
    return readFileSync(this.path);
  }

  /** The messages of the warnings since the last call. */
  takeWarnings() {
    return this.warnings.splice(0).map(({ message }) => message);
  }

  /** Without `items`, the tasks count as a lazy source. */
  open({ shared = undefined, ...request } = {}) {
    const warn = (warning) => this.warnings.push(warning);
    this.versions = new Versions(warn);
    return openCheckpoint({
      path: this.path,
      action: { kind: 'text', text: '(x) => x', name: 'work' },
      callers: [],
      shared: encodeValue(shared),
      versions: this.versions,
      warn,
      actionName: async () => request.action?.name ?? 'work',
      onError: (error) => this.errors.push(error),
      ...request,
    });
  }

  /** The result lies among other bytes, as it does in a frame. */
  save(checkpoint, index, result) {
    const frame = Buffer.concat([Buffer.alloc(3, 0xee), encodeValue(result), Buffer.alloc(3, 0xee)]);
    checkpoint.save(index, frame, 3, frame.length - 3);
    checkpoint.flush();
  }

  /**
   * Runs the tasks whose indexes are in `only`, one by one. A worker that has loaded `code` gives each task's result.
   * Gives all results, and the indexes of the tasks that had to run.
   */
  async run(
    tasks,
    { isLazy = false, only = tasks.keys(), code, resultOf = (task) => task, ...request } = {},
  ) {
    const checkpoint = await this.open({ items: isLazy ? undefined : tasks, ...request });
    const [results, ran] = [[], []];
    try {
      for (const index of only) {
        const restored = checkpoint.restore(index, tasks[index]);
        results.push(restored ? restored.result : resultOf(tasks[index]));
        if (restored) continue;
        if (code) this.versions.add(code, { pid: 1 });
        ran.push(index);
        this.save(checkpoint, index, results.at(-1));
      }
    } finally {
      await checkpoint.close();
    }
    return { results, ran };
  }
}
