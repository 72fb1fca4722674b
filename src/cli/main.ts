import { existsSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { describeError } from '../common/errors.js';
import { escapeControlCharacters } from '../common/format.js';
import { VERSION } from '../common/version.js';
import { SAMPLE_EXTENSION } from '../data/files/file-kinds.js';
import { addAblate } from './ablate.js';
import { addBench } from './bench.js';
import { addInspect } from './inspect.js';
import { addQuantize } from './quantize.js';
import { EXIT } from './run.js';
import { addTune } from './tune.js';
import { addValidate } from './validate.js';

function guardOutput(): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    // A reader that has seen enough, such as `head`, is no failure.
    if (error.code === 'EPIPE') return;
    process.stderr.write(`error: Cannot print the result: ${describeError(error)}. Send standard output elsewhere.\n`);
    process.exitCode = EXIT.cannotWrite;
  });
  // There is nowhere left to say it.
  process.stderr.on('error', () => {});
}

const SOURCE_FLAG = /^--(calib|eval|data)$/;

/** A shell turns `--calib *.jpg` into one flag and many files. Each of them gets the flag. */
function withFlagForEachSample(argv: readonly string[]): string[] {
  let flag: string | undefined;
  return argv.flatMap((word, index) => {
    const before = argv[index - 1] ?? '';
    if (SOURCE_FLAG.test(before)) {
      flag = before;
      return word;
    }
    if (word.startsWith('-') || !(SAMPLE_EXTENSION.test(word) || existsSync(`${word}/.`))) flag = undefined;
    return flag ? [flag, word] : word;
  });
}

function hintFor(error: string): string {
  return /too many arguments for '(quantize|ablate)'/.test(error)
    ? 'samples go after --calib; see --help'
    : 'see --help';
}

export async function main(argv: string[]): Promise<void> {
  guardOutput();
  const program = new Command('kenosis')
    .description('An INT8 quantizer for ONNX models')
    .version(VERSION)
    .exitOverride()
    .configureOutput({
      outputError: (text, write) =>
        write(`${escapeControlCharacters(text.trim().replaceAll('\n', ' '))} (${hintFor(text)})\n`),
    })
    .addHelpText('after', '\nExample:\n  kenosis quantize model.onnx --calib ./images');
  for (const add of [addQuantize, addValidate, addInspect, addBench, addAblate, addTune]) add(program);
  try {
    await program.parseAsync(withFlagForEachSample(argv));
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    process.exitCode = error.exitCode && EXIT.usage;
  }
}
