/** The `kenosis validate` command: its flags, its call to the library, and its exit code. */

import type { Command } from 'commander';
import { DEFAULTS } from '../common/api/choices.js';
import type { ValidateOptions } from '../index.js';
import { formatValidateSummary } from '../report/command-summaries.js';
import {
  addExamples,
  addOutputFlags,
  addPreprocessingFlags,
  createClassesFlag,
  createConfigFlag,
  createLabelsFlag,
  createProviderFlag,
  createTaskFlag,
  SAMPLE_SOURCES_HELP,
} from './flags.js';
import { appendValue, parseNumber } from './parse-values.js';
import { type CliOnlyFlags, EXIT_CODES, runCommand } from './run-command.js';

/** Registers the command on the program. */
export function addValidateCommand(program: Command): void {
  const command = program
    .command('validate')
    .description("Compare a quantized model's predictions with FP32's")
    .argument('<fp32>', 'the original .onnx file or folder')
    .argument('<int8>', 'the quantized one, from any tool')
    .option('--data <path>', `evaluation samples: ${SAMPLE_SOURCES_HELP}`, appendValue)
    .option('--samples <n>', `the most samples to use (default: ${DEFAULTS.evalSamples})`, parseNumber)
    .addOption(createLabelsFlag())
    .addOption(createClassesFlag())
    .addOption(createTaskFlag())
    .addOption(createProviderFlag())
    .addOption(createConfigFlag())
    .option('--report <file.html>', 'also write an HTML report')
    .optionsGroup('Checks (exit code 1 if any output falls short):')
    .option('--max-accuracy-drop <points>', 'the most top-1 accuracy or mAP50-95 that may be lost', parseNumber)
    .option('--min-cosine <value>', 'the minimum mean cosine similarity', parseNumber)
    .option('--min-sqnr <dB>', 'the minimum SQNR', parseNumber)
    .option('--min-agreement <percent>', "the minimum agreement with FP32's predictions", parseNumber);
  addPreprocessingFlags(command);
  addOutputFlags(command);
  addExamples(
    command,
    'model.onnx model.int8.onnx --data ./images --min-agreement 97',
    'yolo.onnx yolo.int8.onnx --data data.yaml --max-accuracy-drop 0.5',
  );
  // `int8` is the path of the quantized model, whatever its precision.
  command.action(async (fp32: string, int8: string, flags: ValidateOptions & CliOnlyFlags) => {
    const result = await runCommand('validate', [fp32, int8], flags, formatValidateSummary);
    if (result?.passed === false) process.exitCode = EXIT_CODES.checkFailed;
  });
}
