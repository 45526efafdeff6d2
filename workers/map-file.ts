import { createRequire } from 'node:module';
import { requireHere } from './process.js';

// Taken before any action can replace them.
const { readSync, writeSync } = process.getBuiltinModule('node:fs');

/** The part of ffi-rs that is used here. */
interface Ffi {
  DataType: Record<'I32' | 'I64' | 'External', number>;
  open(library: { library: string; path: string }): void;
  load(call: object): unknown;
  createExternalBuffer(pointer: unknown, length: number): Buffer;
}

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MADV_NORMAL = 0;

/**
 * The first `length` bytes of a file, cleared, as memory: what is stored there outlives this process as
 * a write would. Node has no `mmap`, so this gives nothing where the optional ffi-rs cannot be loaded.
 */
export function mapFile(fd: number, length: number): Buffer | undefined {
  try {
    const ffi = loadFfi();
    // The pages must exist, since a store into a hole of a full disk ends the process.
    if (!ffi || writeSync(fd, Buffer.alloc(length), 0, length, 0) !== length) return undefined;
    const memory = mmap(ffi, fd, length);
    return memory && showsThrough(memory, fd) ? memory : undefined;
  } catch {
    return undefined;
  }
}

// The binary is loaded directly. The index.js of ffi-rs picks it from a diagnostic report, which looks up the peer of
// every open socket in DNS, and waits for every thread.
function loadFfi(): Ffi | undefined {
  const require = createRequire(requireHere.resolve('ffi-rs'));
  for (const libc of ['gnu', 'musl']) {
    try {
      return require(`@yuuang/ffi-rs-linux-${process.arch}-${libc}`) as Ffi;
    } catch {
      // It is not installed, or made for the other C library.
    }
  }
  return undefined;
}

function mmap(ffi: Ffi, fd: number, length: number): Buffer | undefined {
  const { I32, I64, External } = ffi.DataType;
  const library = 'fork-reactor';
  const call = (funcName: string, retType: number, paramsType: number[], paramsValue: unknown[]): unknown =>
    ffi.load({ library, funcName, retType, paramsType, paramsValue, freeResultMemory: false });
  // An empty path is the program itself, with the C library that it uses.
  ffi.open({ library, path: '' });
  const values = [0, length, PROT_READ_WRITE, MAP_SHARED, fd, 0];
  const pointer = call('mmap', External, [I64, I64, I32, I32, I32, I64], values);
  // JavaScript cannot compare the pointer with MAP_FAILED, but `madvise` fails on that value.
  const isMapped = call('madvise', I32, [External, I64, I32], [pointer, length, MADV_NORMAL]) === 0;
  return isMapped ? ffi.createExternalBuffer(pointer, length) : undefined;
}

/** Whether a store reaches the file. Electron silently gives a copy in the place of memory that is not V8's own. */
function showsThrough(memory: Buffer, fd: number): boolean {
  const seen = Buffer.alloc(1);
  memory[0] = 1;
  return readSync(fd, seen, 0, 1, 0) === 1 && seen[0] === 1;
}
