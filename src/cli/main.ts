/** The entry point of the `kenosis` command line. It loads no native code, so that `--help` is fast and always works. */

import { existsSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { describeError } from '../common/errors.js';
import { escapeControlCharacters } from '../common/format.js';
import { VERSION } from '../common/version.js';
import { SAMPLE_EXTENSION } from '../data/files/file-kinds.js';
import { addAblateCommand } from './ablate.js';
import { addBenchCommand } from './bench.js';
import { addInspectCommand } from './inspect.js';
import { addQuantizeCommand } from './quantize.js';
import { EXIT_CODES } from './run-command.js';
import { addTuneCommand } from './tune.js';
import { addValidateCommand } from './validate.js';

/** Keeps a failed write to stdout or stderr from crashing the process with a stack trace. */
function handleStreamErrors(): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    // A reader that closes the pipe early, such as `head`, is not a failure.
    if (error.code === 'EPIPE') return;
    process.stderr.write(`error: Cannot print the result: ${describeError(error)}. Send standard output elsewhere.\n`);
    process.exitCode = EXIT_CODES.cannotWrite;
  });
  // A failure of stderr itself cannot be reported anywhere.
  process.stderr.on('error', () => {});
}

/** The flags that take a path to samples. */
const SAMPLE_FLAG = /^--(calib|eval|data)$/;

/** Rewrites `--calib a.jpg b.jpg`, which is how a shell expands `--calib *.jpg`, to `--calib a.jpg --calib b.jpg`. */
function repeatSampleFlags(argv: readonly string[]): string[] {
  let currentFlag: string | undefined;
  return argv.flatMap((argument, index) => {
    const previous = argv[index - 1] ?? '';
    if (SAMPLE_FLAG.test(previous)) {
      currentFlag = previous;
      return argument;
    }
    // A path that ends in "/." exists only if it is a folder.
    const isSamplePath = !argument.startsWith('-') && (SAMPLE_EXTENSION.test(argument) || existsSync(`${argument}/.`));
    if (!isSamplePath) currentFlag = undefined;
    return currentFlag ? [currentFlag, argument] : argument;
  });
}

/** Formats a usage error from the `commander` argument parser as a single line that ends with a hint. */
function formatUsageError(message: string): string {
  const hasStraySamples = /too many arguments for '(quantize|ablate)'/.test(message);
  const hint = hasStraySamples ? 'samples go after --calib; see --help' : 'see --help';
  return `${escapeControlCharacters(message.trim().replaceAll('\n', ' '))} (${hint})\n`;
}

/** Runs the command in `argv`, which is `process.argv`, and sets the process's exit code. */
export async function main(argv: string[]): Promise<void> {
  handleStreamErrors();
  const program = new Command('kenosis')
    .description('An INT8 quantizer for ONNX models')
    .version(VERSION)
    .exitOverride()
    .configureOutput({ outputError: (message, write) => write(formatUsageError(message)) })
    .addHelpText('after', '\nExample:\n  kenosis quantize model.onnx --calib ./images');
  addQuantizeCommand(program);
  addValidateCommand(program);
  addInspectCommand(program);
  addBenchCommand(program);
  addAblateCommand(program);
  addTuneCommand(program);
  try {
    await program.parseAsync(repeatSampleFlags(argv));
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    // Commander also throws after printing the help or the version, with exit code 0.
    process.exitCode = error.exitCode === 0 ? 0 : EXIT_CODES.usage;
  }
}
