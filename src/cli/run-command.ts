/** Runs one command, normally in a child process, prints its result or error, and sets the exit code. */

import type { ErrorCode } from '../common/errors.js';
import { escapeControlCharacters } from '../common/format.js';
import type { CommandName, CommandResult, LibraryCall } from './messages.js';
import { runInThisProcess } from './single-process.js';
import { runInChildProcess } from './supervise.js';
import { Terminal } from './terminal.js';

/** The process's exit codes. Scripts rely on them, and docs/reference/json.md lists them. */
export const EXIT_CODES = {
  /** An accuracy target, a size limit or a threshold of `validate` was not met. */
  checkFailed: 1,
  usage: 2,
  badModel: 3,
  badData: 4,
  cannotWrite: 5,
  /** One of Kenosis's own checks on a model that it produced has failed. */
  verificationFailed: 6,
  outOfMemory: 7,
  /** An unexpected failure, or an unsupported system. The code is EX_SOFTWARE in sysexits.h. */
  internal: 70,
  /** The shell's convention: 128 plus SIGINT. */
  interrupted: 130,
};

const EXIT_BY_ERROR_CODE: Record<ErrorCode, number> = {
  // The budget is the user's accuracy target or size limit.
  'budget-not-met': EXIT_CODES.checkFailed,
  'invalid-option': EXIT_CODES.usage,
  'invalid-model': EXIT_CODES.badModel,
  'unsupported-model': EXIT_CODES.badModel,
  'already-quantized': EXIT_CODES.badModel,
  'nothing-to-quantize': EXIT_CODES.badModel,
  'invalid-data': EXIT_CODES.badData,
  'cannot-write': EXIT_CODES.cannotWrite,
  'verification-failed': EXIT_CODES.verificationFailed,
  'unsupported-system': EXIT_CODES.internal,
  'out-of-memory': EXIT_CODES.outOfMemory,
  aborted: EXIT_CODES.interrupted,
};

/**
 * The flags that have no library option of the same name. The first three control printing. `input`, `shape` and
 * `layer` are passed on as the options `inputs`, `shapes` and `layers`.
 */
export interface CliOnlyFlags {
  json?: boolean;
  verbose?: boolean;
  debug?: boolean;
  input?: Record<string, number[]>;
  shape?: Record<string, number[]>;
  layer?: string[];
}

/** Escapes the control characters in a text, except for its line breaks. */
const escapeLines = (text: string): string => text.split('\n').map(escapeControlCharacters).join('\n');

function printJson(value: unknown): void {
  // JSON.stringify leaves some control characters raw. Their \u escapes parse to the same strings.
  process.stdout.write(`${escapeLines(JSON.stringify(value, null, 2))}\n`);
}

/** Calls a library function with the flags as its options, and prints the outcome. Returns undefined if it failed. */
export async function runCommand<Name extends CommandName>(
  command: Name,
  models: LibraryCall['models'],
  { json, verbose, debug, input, shape, layer, ...flags }: CliOnlyFlags,
  formatSummary: (result: CommandResult<Name>) => string,
): Promise<CommandResult<Name> | undefined> {
  // Without a TTY there is no progress bar, so a long run prints one line for each step instead.
  const terminal = new Terminal({ printsStepLines: !json && !verbose });
  const options = { ...flags, inputs: input, shapes: shape, layers: layer };
  const runCall = process.env.KENOSIS_SINGLE_PROCESS === '1' ? runInThisProcess : runInChildProcess;
  const outcome = await runCall({ command, models, options, verbose }, terminal);
  terminal.close();
  if ('result' in outcome) {
    if (json) printJson(outcome.result);
    else process.stdout.write(`${formatSummary(outcome.result)}\n`);
    return outcome.result;
  }
  const { code, message, stack } = outcome.failure;
  terminal.printLabelled('error', 'red', message);
  if (debug) process.stderr.write(`${escapeLines(stack)}\n`);
  process.exitCode = code ? EXIT_BY_ERROR_CODE[code] : EXIT_CODES.internal;
  return undefined;
}
