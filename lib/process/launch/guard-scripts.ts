// Each script reads lines that list the workers, as "= 101 102", and goes by the last one.

/** Sends signal $1 to every process group in the workers' sessions. Without /proc, it reaches only their own groups. */
const SIGNAL_WORKERS = `signal() {
  for worker in $workers; do kill -$1 -$worker; done
  name=$1
  for file in /proc/[0-9]*/stat; do
    read -r stat <"$file" || continue
    set -- \${stat##*) }
    case " $workers " in *" $4 "*) kill -$name -$3;; esac
  done
}`;

/**
 * Kills the workers when its input ends, which happens however the parent dies. The second round is for what was
 * started during the first. A service manager signals all of a service's processes, and this one has to outlast the others.
 */
export const KILL_IN_SHELL = `trap "" TERM HUP INT
${SIGNAL_WORKERS}
while read -r mark line; do workers=$line; done
signal KILL; signal KILL`;

/** The same for a system without a shell. */
export const KILL_IN_NODE = `const fs = require('fs'), attempt = (act) => { try { return act(); } catch {} };
let workers = [];
require('readline').createInterface({ input: process.stdin }).on('line', (line) => (workers = line.match(/\\d+/g) ?? [])).on('close', () => {
  const kill = (group) => attempt(() => process.kill(-group, 'SIGKILL'));
  workers.forEach(kill);
  for (let round = 0; round < 2; round++) for (const pid of attempt(() => fs.readdirSync('/proc')) ?? []) {
    const [, , group, leader] = attempt(() => fs.readFileSync('/proc/' + pid + '/stat', 'latin1').split(') ').pop().split(' ')) ?? [];
    if (workers.includes(leader)) kill(group);
  }
});`;

/**
 * Runs in the parent's process group, so the terminal sends it Ctrl-Z too. The parent may handle or ignore that signal,
 * so the workers are stopped only if it has stopped within a second, and only for as long as it stays so.
 * The trap does the work itself, since some shells, such as Apple's bash 3.2, go back into `read` after it. In the others
 * a signal ends `read` as the end of the input does, and `woken` tells the two apart.
 */
export const SUSPEND_IN_SHELL = `trap "" TERM HUP INT QUIT
${SIGNAL_WORKERS}
stopped() {
  if [ -e /proc/$PPID/stat ]; then read -r stat </proc/$PPID/stat; stat=\${stat##*) }; else stat=$(ps -o stat= -p $PPID); fi
  case $stat in T*) return 0;; esac
  return 1
}
follow_parent() {
  for try in 1 2 3 4 5 6 7 8 9 10; do stopped && break; sleep 0.1; done
  stopped || return 0
  signal STOP
  while stopped; do sleep 0.1; done
  signal CONT
}
trap 'follow_parent; woken=1' TSTP TTIN TTOU
while :; do
  woken=
  if read -r mark line; then
    [ "$mark" = = ] && workers=$line
  elif [ -z "$woken" ]; then
    exit
  fi
done`;
