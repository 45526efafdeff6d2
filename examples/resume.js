// Kill this at any moment and start it again: it goes on where it was.
// node examples/resume.js [CHECKPOINT]
import { Reactor } from 'fork-reactor';
import { deriveKey } from './actions.js';

function* passwords() {
  for (let n = 0; n < 1000; n++) yield `password ${n}`;
}

const checkpoint = process.argv[2] ?? 'keys.checkpoint';
for await (const { index, value } of new Reactor().stream({
  action: deriveKey,
  tasks: passwords(),
  checkpoint,
})) {
  if (index % 100 === 99) console.log(`key ${index} is ${value}`);
}
