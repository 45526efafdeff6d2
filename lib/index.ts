export { type Action, type ActionLocation, defineAction, isWorker } from './action.js';
export {
  ActionLoadError,
  AlreadyQuitError,
  CheckpointError,
  FailureLimitError,
  InputError,
  type Outcome,
  OutputError,
  ReactorError,
  SerializationError,
  TaskError,
  TaskTimeoutError,
  WorkerCrashError,
  WorkerStartError,
} from './errors.js';
export { IndexSet } from './index-set.js';
export type { Job, Progress, ReactorOptions, ReduceJob, WriteJob, WriteSummary } from './run/job/options.js';
export type { OutputSource, Statistics } from './executor/executor.js';
export type { CallOptions, WorkerOptions } from './executor/options.js';
export { Pool, type PoolOptions, type Proxied } from './pool.js';
export type { Context } from './protocol/context.js';
export { Reactor } from './reactor.js';
export { type ClassCodec, registerClass } from './register-class.js';
