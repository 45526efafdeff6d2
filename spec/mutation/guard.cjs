// Every mutated file loads this. A mutant can fork workers without end, which `ulimit` does not stop for root.
const { ChildProcess } = process.getBuiltinModule('node:child_process');

const MAX_CHILDREN = 24;
const GUARDED = Symbol.for('fork-reactor.mutation.guarded');

// The sources and the bundle each have a copy of this module.
if (!ChildProcess[GUARDED]) {
  ChildProcess[GUARDED] = true;
  const { spawn } = ChildProcess.prototype;
  const alive = new Set();
  ChildProcess.prototype.spawn = function (options) {
    if (alive.size >= MAX_CHILDREN) process.kill(process.pid, 'SIGKILL');
    const result = spawn.call(this, options);
    if (this.pid) alive.add(this.once('exit', () => alive.delete(this)));
    return result;
  };
}
