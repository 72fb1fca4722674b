import type { ErrorCode } from '../common/errors.js';
import { escapeControlCharacters } from '../common/format.js';
import type { CommandName, LibraryCall, ResultOf } from './messages.js';
import { supervise } from './supervise.js';
import { Terminal } from './terminal.js';

export const EXIT = { checkFailed: 1, usage: 2, cannotWrite: 5, internal: 70 };

const EXIT_CODES: Record<ErrorCode, number> = {
  'budget-not-met': EXIT.checkFailed,
  'invalid-option': EXIT.usage,
  'invalid-model': 3,
  'unsupported-model': 3,
  'already-quantized': 3,
  'nothing-to-quantize': 3,
  'invalid-data': 4,
  'cannot-write': EXIT.cannotWrite,
  'verification-failed': 6,
  // The exit code of any failure that is not the user's.
  'unsupported-system': EXIT.internal,
  'out-of-memory': 7,
  aborted: 130,
};

/** The flags whose names differ from the library's options, or that only the command line has. */
export interface OwnFlags {
  json?: boolean;
  verbose?: boolean;
  debug?: boolean;
  input?: Record<string, number[]>;
  shape?: Record<string, number[]>;
}

function printJson(value: unknown): void {
  // JSON leaves some control characters as they are. Their escapes mean the same.
  process.stdout.write(`${JSON.stringify(value, null, 2).split('\n').map(escapeControlCharacters).join('\n')}\n`);
}

/** Calls the library with the flags as its options, and shows the outcome. */
export async function run<Name extends CommandName>(
  command: Name,
  models: LibraryCall['models'],
  { json, verbose, debug, input, shape, ...flags }: OwnFlags,
  asText: (result: ResultOf<Name>) => string,
): Promise<ResultOf<Name> | undefined> {
  const terminal = new Terminal({ plainSteps: !json && !verbose });
  const outcome = await supervise(
    { command, models, options: { ...flags, inputs: input, shapes: shape }, verbose },
    terminal,
  );
  terminal.close();
  if ('result' in outcome) {
    if (json) printJson(outcome.result);
    else process.stdout.write(`${asText(outcome.result)}\n`);
    return outcome.result;
  }
  const { code, message, stack } = outcome.failure;
  terminal.say('error', 'red', message);
  if (debug) process.stderr.write(`${stack.split('\n').map(escapeControlCharacters).join('\n')}\n`);
  process.exitCode = code ? EXIT_CODES[code] : EXIT.internal;
  return undefined;
}
