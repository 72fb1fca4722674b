import { Command, CommanderError } from 'commander';
import { printable } from '../report/format.js';
import { VERSION } from '../support/version.js';
import { addAblate } from './ablate.js';
import { addBench } from './bench.js';
import { addInspect } from './inspect.js';
import { addQuantize } from './quantize.js';
import { EXIT } from './run.js';
import { addValidate } from './validate.js';

export async function main(argv: string[]): Promise<void> {
  // A reader that has seen enough, such as `head`, is no failure.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
  const program = new Command('kenosis')
    .description('An INT8 quantizer for ONNX models')
    .version(VERSION)
    .exitOverride()
    .configureOutput({
      outputError: (text, write) => write(`${printable(text.trim().replaceAll('\n', ' '))} (see --help)\n`),
    })
    .addHelpText('after', '\nExample:\n  kenosis quantize model.onnx --calib ./images');
  for (const add of [addQuantize, addValidate, addInspect, addBench, addAblate]) add(program);
  try {
    await program.parseAsync(argv);
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    process.exitCode = error.exitCode && EXIT.usage;
  }
}
