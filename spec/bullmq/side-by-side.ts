const isFiltered = process.argv.some((argument) => /^(-g|-f|--grep|--fgrep)\b/.test(argument));

/**
 * Gives an `it` for specs that spend most of their time waiting for a real lock to run out, or for Redis.
 * They run side by side during the first one. Each calls its argument once its processes are up, and only then does the
 * next start, so that none is short of CPU. Under a filter they run one by one.
 */
export function sideBySide() {
  const bodies = [];
  let running;
  async function runAll() {
    const runs = [];
    for (const body of bodies) {
      await new Promise((isUp) => {
        runs.push(body(isUp));
        runs.at(-1).then(isUp, isUp);
      });
    }
    return Promise.allSettled(runs);
  }
  return (name, body) => {
    const place = bodies.push(body) - 1;
    it(name, async () => {
      if (isFiltered) return body(() => {});
      const outcome = (await (running ??= runAll()))[place];
      if (outcome.status === 'rejected') throw outcome.reason;
    }).timeout(180_000);
  };
}
