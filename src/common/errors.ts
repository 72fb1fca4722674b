/** The error type that Kenosis throws for failures that the caller can fix, and the functions that word its messages. */

/** The stable codes of `KenosisError`. `budget-not-met` means that an accuracy target or a size limit cannot be met. */
export type ErrorCode =
  | 'invalid-option'
  | 'invalid-model'
  | 'unsupported-model'
  | 'already-quantized'
  | 'nothing-to-quantize'
  | 'invalid-data'
  | 'cannot-write'
  | 'budget-not-met'
  | 'verification-failed'
  | 'unsupported-system'
  | 'out-of-memory'
  | 'aborted';

/** A failure that the caller can act on. The codes are stable; the messages are for people. */
export class KenosisError extends Error {
  override readonly name = 'KenosisError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    cause?: unknown,
  ) {
    super(message, { cause });
  }
}

/** Plain wording for the error codes of file system calls. */
const SYSTEM_REASONS: Record<string, string> = {
  ENOENT: 'it does not exist',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file is too large for this disk',
  EISDIR: 'it is a folder',
  ENOTDIR: 'a part of its path is not a folder',
  ELOOP: 'its symbolic links form a loop',
};

/**
 * Describes a thrown value, to quote inside a message. An `Error` becomes one line with no final full stop, and any
 * other value is only converted to a string.
 */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const systemReason = 'code' in error ? SYSTEM_REASONS[String(error.code)] : undefined;
  return systemReason ?? error.message.replace(/\s+/g, ' ').replace(/[. ]+$/, '');
}

/** Returns a value that an earlier step guarantees. A missing one is a bug in Kenosis, so it throws a plain `Error`. */
export function required<T>(value: T | undefined, description: string): T {
  if (value === undefined) throw new Error(`Missing ${description}`);
  return value;
}

/** The out-of-memory messages of ONNX Runtime, the sharp image library and V8. */
export const OUT_OF_MEMORY_PATTERN = /bad_alloc|bad allocation|failed to allocate|allocation failed|out of memory/i;

/** Creates the error for a failed allocation, with advice on using less memory. */
export function createOutOfMemoryError(cause?: unknown): KenosisError {
  const remedy =
    'Calibrate at a smaller --size where the model leaves it open, close other programs, or use a machine with more';
  return new KenosisError('out-of-memory', `Out of memory. ${remedy}.`, cause);
}

/** Creates the error for a command that its abort signal stopped. */
export function createAbortError(cause?: unknown): KenosisError {
  return new KenosisError('aborted', 'Interrupted. Nothing was written.', cause);
}
