// Hosts in network namespaces of their own, on one bridge. Call it only inside a namespace that is ours too.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';

export const BRIDGE_ADDRESS = '10.77.0.1';

const run = (line) => execFileSync(line.split(' ')[0], line.split(' ').slice(1));

export function createBridge() {
  run('ip link set lo up');
  run('ip link add hub type bridge');
  run(`ip address add ${BRIDGE_ADDRESS}/24 dev hub`);
  run('ip link set hub up');
}

/** `enter` is the command that runs a program on the new machine. While it is cut off, its packets vanish. */
export async function createMachine(number) {
  // It holds the namespace until its input closes, which is at the latest when this process ends.
  const holder = spawn('unshare', ['--net', 'sh', '-c', 'echo; cat'], { stdio: ['pipe', 'pipe', 'inherit'] });
  await once(holder.stdout, 'data');
  const [port, enter] = [`port${number}`, `nsenter --target ${holder.pid} --net`];
  run(`ip link add ${port} type veth peer name eth0 netns ${holder.pid}`);
  run(`ip link set ${port} master hub up`);
  run(`${enter} ip address add 10.77.0.${number + 1}/24 dev eth0`);
  run(`${enter} ip link set eth0 up`);
  return {
    enter: enter.split(' '),
    cutOff: () => run(`ip link set ${port} nomaster`),
    reconnect: () => run(`ip link set ${port} master hub`),
    close: () => holder.stdin.end(),
  };
}
