/** Signals that can reach parent and workers alike: from a service manager, or from a console on Windows. */
const SHARED_SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGINT', 'SIGBREAK'] : ['SIGTERM', 'SIGHUP'];

/** Keeps a worker ignoring the signals that the parent handles, so that the parent decides what becomes of its task. */
export class SharedSignals {
  #ignored: NodeJS.Signals[] = [];

  constructor(private readonly tellWorker: (signals: NodeJS.Signals[]) => void) {}

  /** A worker that is busy cannot ask when the signal comes, so call this ahead of its work. */
  update(): void {
    const isHandled = (signal: NodeJS.Signals): boolean => process.listenerCount(signal) > 0;
    if (SHARED_SIGNALS.every((signal) => isHandled(signal) === this.#ignored.includes(signal))) return;
    this.tellWorker((this.#ignored = SHARED_SIGNALS.filter(isHandled)));
  }
}
