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

/** One line, with no full stop, to quote inside a message. */
export function describeError(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const known = 'code' in error ? SYSTEM_REASONS[String(error.code)] : undefined;
  return known ?? error.message.replace(/\s+/g, ' ').replace(/[. ]+$/, '');
}

/** For lookups that an earlier step guarantees: a miss is a bug here, not bad input. */
export function required<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new Error(`Missing ${what}`);
  return value;
}

/** How ONNX Runtime, sharp and V8 each say it. */
export const OUT_OF_MEMORY_PATTERN = /bad_alloc|bad allocation|failed to allocate|allocation failed|out of memory/i;

export function createOutOfMemoryError(cause?: unknown): KenosisError {
  const remedy =
    'Calibrate at a smaller --size where the model leaves it open, close other programs, or use a machine with more';
  return new KenosisError('out-of-memory', `Out of memory. ${remedy}.`, cause);
}

export function createAbortError(cause?: unknown): KenosisError {
  return new KenosisError('aborted', 'Interrupted. Nothing was written.', cause);
}
