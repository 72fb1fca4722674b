/** The IPC messages between the command line and the child process that runs the library (`worker.ts`). */

import { inspect } from 'node:util';
import {
  createOutOfMemoryError,
  describeError,
  type ErrorCode,
  KenosisError,
  OUT_OF_MEMORY_PATTERN,
} from '../common/errors.js';
import type { Progress } from '../common/job.js';

/** The package's public API, which has one function for each command. */
type Library = typeof import('../index.js');

/** The name of a command, which is also the name of the library's function. */
export type CommandName = 'quantize' | 'validate' | 'inspect' | 'bench' | 'ablate' | 'tune';

/** The result type of a command's library function. */
export type CommandResult<Name extends CommandName> = Awaited<ReturnType<Library[Name]>>;

/** The one message to the worker: which library function to call, and with what. */
export interface LibraryCall<Name extends CommandName = CommandName> {
  command: Name;
  /** The arguments before the options. Each is a model's path, or for `bench` a list of paths. */
  models: (string | string[])[];
  options: object;
  /** Whether the worker should send log lines. */
  verbose?: boolean;
}

/** An error as plain data, which can cross the process boundary. */
export interface SerializedError {
  /** The code of a `KenosisError`. Absent for any other error, which is a bug. */
  code?: ErrorCode;
  message: string;
  stack: string;
}

/** What a library call reports while it runs. */
export type JobMessage = { progress: Progress } | { warning: string } | { log: string };

/** How a library call ended. */
export type Outcome<Result> = { result: Result } | { failure: SerializedError };

/** A message from the worker. The outcome is its last. */
export type WorkerMessage<Result> = JobMessage | Outcome<Result>;

/** The signals that cancel a library call. */
export const INTERRUPT_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Converts anything thrown to a `SerializedError`. A failed memory allocation is reported as out of memory, and not as a bug.
 */
export function toFailure(error: unknown): SerializedError {
  const isAllocationFailure = OUT_OF_MEMORY_PATTERN.test(describeError(error)) && !(error instanceof KenosisError);
  const reported = isAllocationFailure ? createOutOfMemoryError(error) : error;
  const stack = inspect(reported);
  if (reported instanceof KenosisError) return { code: reported.code, message: reported.message, stack };
  return { message: `Unexpected failure: ${describeError(error)}. Run again with --debug, and report it.`, stack };
}
