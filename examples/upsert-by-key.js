// Each result is in the store exactly once, however often this is killed and started again.
// The store here is a folder with a file for each key. In SQL, use INSERT ... ON CONFLICT DO UPDATE.
// Every start writes all earlier results again. docs/recipes.md fills a database without that.
// node examples/upsert-by-key.js [FOLDER]
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Reactor } from 'fork-reactor';
import { deriveKey } from './actions.js';

const store = process.argv[2] ?? 'keys';
const tasks = Array.from({ length: 600 }, (_, n) => `password ${n}`);
const key = (password) => password;

function upsert(name, value) {
  writeFileSync(`${store}.partial`, value);
  renameSync(`${store}.partial`, join(store, name));
}

mkdirSync(store, { recursive: true });
const job = { action: deriveKey, tasks, key, checkpoint: `${store}.checkpoint`, ordered: false };
// Restored results are written too: one can be in the checkpoint and not yet have reached the store.
for await (const { task, value } of new Reactor().stream(job)) upsert(key(task), value);
