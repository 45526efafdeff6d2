import { createRequire } from 'node:module';
import { orUndefined } from '../lib/codec/or-undefined.js';
import { requireHere } from './process.js';

/** The part of ffi-rs that is used here. */
interface Ffi {
  DataType: Record<'I32' | 'I64' | 'External', number>;
  open(library: { library: string; path: string }): void;
  load(call: object): unknown;
  createExternalBuffer(pointer: unknown, length: number): Buffer;
}

const LIBRARY = 'fork-reactor';
const PROT_READ_WRITE = 3;
const MADV_NORMAL = 0;
/** A store to a `shared` mapping reaches the file. One to a `private` mapping copies the page first. */
const FLAGS = { shared: 1, private: 2 };

let loaded: Ffi | undefined;

export interface Mapping {
  readonly bytes: Buffer;
  /** Touching the bytes afterwards ends the process. It holds no reference to them. */
  readonly unmap: () => void;
}

/** Maps a part of a file. Node has no `mmap`, so this gives nothing where the optional ffi-rs cannot be loaded. */
export function mmap(
  fd: number,
  offset: number,
  length: number,
  kind: keyof typeof FLAGS,
): Mapping | undefined {
  const ffi = (loaded ??= orUndefined(loadFfi));
  if (!ffi) return undefined;
  const { I32, I64, External } = ffi.DataType;
  const call = (funcName: string, retType: number, paramsType: number[], paramsValue: unknown[]): unknown =>
    ffi.load({ library: LIBRARY, funcName, retType, paramsType, paramsValue, freeResultMemory: false });
  const values = [0, length, PROT_READ_WRITE, FLAGS[kind], fd, offset];
  const pointer = call('mmap', External, [I64, I64, I32, I32, I32, I64], values);
  // JavaScript cannot compare the pointer with MAP_FAILED, but `madvise` fails on that value.
  if (call('madvise', I32, [External, I64, I32], [pointer, length, MADV_NORMAL]) !== 0) return undefined;
  return {
    bytes: ffi.createExternalBuffer(pointer, length),
    unmap: () => void call('munmap', I32, [External, I64], [pointer, length]),
  };
}

// The binary is loaded directly. The index.js of ffi-rs picks it from a diagnostic report, which looks up the peer of
// every open socket in DNS, and waits for every thread.
function loadFfi(): Ffi | undefined {
  const require = createRequire(requireHere.resolve('ffi-rs'));
  for (const libc of ['gnu', 'musl']) {
    // It may not be installed, or be made for the other C library.
    const ffi = orUndefined(() => require(`@yuuang/ffi-rs-linux-${process.arch}-${libc}`) as Ffi);
    // An empty path is the program itself, with the C library that it uses.
    ffi?.open({ library: LIBRARY, path: '' });
    if (ffi) return ffi;
  }
  return undefined;
}
