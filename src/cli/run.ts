import { inspect } from 'node:util';
import { printable } from '../report/format.js';
import { type ErrorCode, KenosisError, reasonOf } from '../support/errors.js';
import type { JobOptions } from '../support/job.js';
import { Terminal } from './terminal.js';

export const EXIT = { checkFailed: 1, usage: 2, internal: 70 };

const EXIT_CODES: Record<ErrorCode, number> = {
  'budget-not-met': EXIT.checkFailed,
  'invalid-option': EXIT.usage,
  'invalid-model': 3,
  'unsupported-model': 3,
  'already-quantized': 3,
  'nothing-to-quantize': 3,
  'invalid-data': 4,
  'cannot-write': 5,
  'verification-failed': 6,
  // The exit code of any failure that is not the user's.
  'unsupported-system': EXIT.internal,
  aborted: 130,
};

/** The flags whose names differ from the library's options, or that only the command line has. */
export interface OwnFlags {
  json?: boolean;
  debug?: boolean;
  input?: Record<string, number[]>;
  shape?: Record<string, number[]>;
}

type Library = typeof import('../index.js');
type Shared = JobOptions & { inputs: OwnFlags['input']; shapes: OwnFlags['shape'] };

function printJson(value: unknown): void {
  // JSON leaves some control characters as they are. Their escapes mean the same.
  process.stdout.write(`${JSON.stringify(value, null, 2).split('\n').map(printable).join('\n')}\n`);
}

/** Calls the library, which is loaded only now so that `--help` needs none of it, and shows the outcome. */
export async function run<Result>(
  flags: OwnFlags,
  call: (library: Library, shared: Shared) => Promise<Result>,
  asText: (result: Result) => string,
): Promise<Result | undefined> {
  const terminal = new Terminal();
  const interruption = new AbortController();
  // The first signal unwinds the work, which removes its temporary files. A second one kills as usual.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => interruption.abort());
  try {
    const result = await call(await import('../index.js'), {
      inputs: flags.input,
      shapes: flags.shape,
      signal: interruption.signal,
      onProgress: (progress) => terminal.progress(progress),
      onWarning: (message) => terminal.say('warning', 'yellow', message),
    });
    terminal.clear();
    if (flags.json) printJson(result);
    else process.stdout.write(`${asText(result)}\n`);
    return result;
  } catch (error) {
    const known = error instanceof KenosisError;
    terminal.say(
      'error',
      'red',
      known ? error.message : `Unexpected failure: ${reasonOf(error)}. Run again with --debug, and report it.`,
    );
    if (flags.debug) process.stderr.write(`${inspect(error).split('\n').map(printable).join('\n')}\n`);
    // Not process.exit(): ONNX Runtime can abort when the process ends under it.
    process.exitCode = known ? EXIT_CODES[error.code] : EXIT.internal;
    return undefined;
  }
}
