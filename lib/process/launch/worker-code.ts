/** The build puts the worker's bundle here. */
declare const BUILT_WORKER_CODE: string;

/** For a library that is part of a user's bundle, and has no worker's file beside it. */
export const WORKER_CODE: string = BUILT_WORKER_CODE;
