/** The `kenosis quantize` command: its flags, and its call to the library. */

import type { Command } from 'commander';
import { CHOICES } from '../common/api/choices.js';
import type { QuantizeOptions } from '../index.js';
import { formatQuantizeSummary } from '../report/quantize-summary.js';
import {
  addExamples,
  addOutputFlags,
  addQuantizationFlags,
  createChoiceFlag,
  createLabelsFlag,
  createShapeFlag,
  HELP_GROUPS,
} from './flags.js';
import { parseNumber } from './parse-values.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Adds the flags that no other command shares, each under its heading in `--help`. */
function addQuantizeOnlyFlags(command: Command): void {
  command
    .optionsGroup(HELP_GROUPS.accuracy)
    .option(
      '--max-accuracy-drop <points>',
      'write the fastest model that loses at most this much top-1 or mAP50-95',
      parseNumber,
    )
    .addOption(createLabelsFlag())
    .option('--max-size <size>', 'write the most accurate model that fits, as in 90MB, or 21% of the source')
    .option('--save-plan <file>', "write each layer's scheme to this JSON file")
    .option('--plan <file>', 'follow a saved or edited plan, instead of choosing the schemes')
    .optionsGroup(HELP_GROUPS.deployment)
    .option('--skip-padding', 'compute only the real tokens of a padded batch, and write zeros for the rest')
    .option('--min-runtime <version>', 'the oldest ONNX Runtime that must run it fast, as in 1.21')
    .option('--dtypes <list>', `write the Hugging Face Hub's layout, with these variants: ${CHOICES.dtype}`, (text) =>
      text.split(','),
    )
    .addOption(createShapeFlag("an input's fixed shape for --target qnn"))
    .optionsGroup(HELP_GROUPS.images)
    .addOption(createChoiceFlag('inputType', "the input's type; uint8 takes raw NHWC pixels", 'as the source'));
}

/** Registers the command on the program. */
export function addQuantizeCommand(program: Command): void {
  const command = program
    .command('quantize')
    .description('Quantize an FP32 model to INT8, and evaluate the result')
    .argument('<model>', "an .onnx file, a model's folder, or hf:OWNER/NAME[@REVISION] on the Hugging Face Hub")
    .option('-o, --output <path>', 'where to write it (default: NAME.int8.onnx or FOLDER-int8, beside the model)');
  addQuantizationFlags(command);
  addQuantizeOnlyFlags(command);
  addOutputFlags(command);
  addExamples(
    command,
    'model.onnx --calib ./images',
    'yolo.onnx --calib data.yaml --max-accuracy-drop 0.5',
    'hf:Xenova/all-MiniLM-L6-v2 --calib texts.txt',
    './distilgpt2 --calib texts.txt --precision int4 -o ./distilgpt2-q4',
  );
  command.action(async (model: string, flags: QuantizeOptions & CliOnlyFlags) => {
    await runCommand('quantize', [model], flags, formatQuantizeSummary);
  });
}
