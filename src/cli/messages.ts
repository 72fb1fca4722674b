import { inspect } from 'node:util';
import {
  createOutOfMemoryError,
  describeError,
  type ErrorCode,
  KenosisError,
  OUT_OF_MEMORY_PATTERN,
} from '../common/errors.js';
import type { Progress } from '../common/job.js';

type Library = typeof import('../index.js');

export type CommandName = 'quantize' | 'validate' | 'inspect' | 'bench' | 'ablate' | 'tune';

export type ResultOf<Name extends CommandName> = Awaited<ReturnType<Library[Name]>>;

/** One call of the library. */
export interface LibraryCall<Name extends CommandName = CommandName> {
  command: Name;
  models: (string | string[])[];
  options: object;
  /** Whether the log is wanted. */
  verbose?: boolean;
}

export interface Failure {
  /** Absent for a bug. */
  code?: ErrorCode;
  message: string;
  stack: string;
}

/** From the worker. Either of the last two ends the work. */
export type WorkerMessage<Result> =
  { progress: Progress } | { warning: string } | { log: string } | { result: Result } | { failure: Failure };

export function failureOf(error: unknown): Failure {
  const known =
    OUT_OF_MEMORY_PATTERN.test(describeError(error)) && !(error instanceof KenosisError)
      ? createOutOfMemoryError(error)
      : error;
  const stack = inspect(known);
  if (known instanceof KenosisError) return { code: known.code, message: known.message, stack };
  return { message: `Unexpected failure: ${describeError(error)}. Run again with --debug, and report it.`, stack };
}
