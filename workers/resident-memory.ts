import { orUndefined } from '../lib/codec/or-undefined.js';
import { mappedResidentOf } from '../lib/protocol/mapped-memory.js';

// Taken before any action can replace them.
const { readFileSync, writeFileSync } = process.getBuiltinModule('node:fs');
const rss = process.memoryUsage.rss.bind(process.memoryUsage);

let mappedBytes = 0;
let filesBefore: number | undefined;

/** This worker's resident memory, without the pages of `shared` that all workers have in common. */
export function residentBytes(): number {
  const total = rss();
  if (mappedBytes === 0) return total;
  return total - mappedResidentOf(residentFileBytes(), { size: mappedBytes, filesBefore: filesBefore ?? 0 });
}

/** Notes that this many bytes more of `shared` are mapped, or fewer. */
export function discountMapped(change: number): void {
  filesBefore ??= residentFileBytes();
  mappedBytes += change;
  // This resets the kernel's record of the peak. The parent would take the pages that are gone for the need of a task.
  if (change < 0) orUndefined(() => writeFileSync('/proc/self/clear_refs', '5'));
}

function residentFileBytes(): number {
  const status = orUndefined(() => readFileSync('/proc/self/status', 'latin1')) ?? '';
  let kilobytes = 0;
  for (const [, digits] of status.matchAll(/^Rss(?:File|Shmem):\s+(\d+)/gm)) kilobytes += Number(digits);
  return 1024 * kilobytes;
}
