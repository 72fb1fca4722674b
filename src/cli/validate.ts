import type { Command } from 'commander';
import { DEFAULTS } from '../common/api/choices.js';
import type { ValidateOptions } from '../index.js';
import { formatValidateSummary } from '../report/text.js';
import {
  addOutputFlags,
  addPreprocessingFlags,
  classesFlag,
  collect,
  providerFlag,
  SOURCES,
  taskFlag,
  toNumber,
} from './flags.js';
import { EXIT, type OwnFlags, run } from './run.js';

export function addValidate(program: Command): void {
  const command = program
    .command('validate')
    .description("Compare a quantized model's answers with FP32's")
    .argument('<fp32>', 'the original .onnx file or folder')
    .argument('<int8>', 'the quantized one, from any tool')
    .requiredOption('--data <path>', SOURCES, collect)
    .option('--samples <n>', `the most samples to use (default: ${DEFAULTS.evalSamples})`, toNumber)
    .option('--labels <file>', 'file names and their classes, for accuracy; class subfolders need none')
    .addOption(classesFlag())
    .addOption(taskFlag())
    .addOption(providerFlag())
    .option('--report <file.html>', 'also write a report')
    .optionsGroup('Checks (exit code 1 if any output falls short):')
    .option('--min-cosine <value>', 'the least mean cosine', toNumber)
    .option('--min-sqnr <dB>', 'the least SQNR', toNumber)
    .option('--min-agreement <percent>', 'the least agreement of the answers', toNumber);
  addPreprocessingFlags(command);
  addOutputFlags(command, 'model.onnx model.int8.onnx --data ./images --min-agreement 97');
  command.action(async (fp32: string, int8: string, flags: ValidateOptions & OwnFlags) => {
    const result = await run('validate', [fp32, int8], flags, formatValidateSummary);
    if (result?.passed === false) process.exitCode = EXIT.checkFailed;
  });
}
