// npm run chaos [-- write|nights|cluster [SEED]]
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const [mode, seed = '1'] = process.argv.slice(2);
if (mode === undefined) {
  await import('./chaos-local.js');
} else if (['write', 'nights'].includes(mode) && /^\d+$/.test(seed)) {
  await import(`./chaos-${mode}.js`);
} else if (mode === 'cluster' && /^\d+$/.test(seed)) {
  // In a network namespace of its own, it can neither reach nor change the machine's network.
  const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
  const script = fileURLToPath(new URL('chaos-cluster.js', import.meta.url));
  const { status, error } = spawnSync('unshare', [...asRoot, '--net', process.execPath, script, seed], {
    stdio: 'inherit',
  });
  if (error) throw error;
  process.exitCode = status ?? 1;
} else {
  console.error('Usage: npm run chaos [-- write|nights|cluster [SEED]], where SEED is a whole number.');
  process.exitCode = 2;
}
