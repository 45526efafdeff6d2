// All that it takes to start work. `Reactor` and `Pool` get it through `load-engine.ts`, and import none of it themselves.

export { call } from './executor/call.js';
export { callRules, DEFAULT_TIMEOUT_MS, workerRules } from './executor/options.js';
export { Quota } from './executor/quota.js';
export { encodeShared } from './executor/shared.js';
export { createWarn } from './executor/warnings.js';
export { ActionSpec, createLocalExecutor } from './local/index.js';
export { Collector } from './run/store/collector.js';
export { checkReactorOptions } from './run/job/checks.js';
export { OutcomeStream } from './run/store/outcome-stream.js';
export { planJob } from './run/job/plan.js';
export { Run } from './run/run.js';
export { ValueStore } from './run/store/value-store.js';
export { systemClock } from './support/clock.js';
