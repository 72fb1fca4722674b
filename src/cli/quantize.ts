/** The `kenosis quantize` command: its flags, its default output path, and its call to the library. */

import { basename, join, resolve } from 'node:path';
import type { Command } from 'commander';
import { CHOICES } from '../common/api/choices.js';
import { isFolder } from '../common/files.js';
import type { QuantizeOptions } from '../index.js';
import { formatQuantizeSummary } from '../report/quantize-summary.js';
import {
  addExamples,
  addOutputFlags,
  addQuantizationFlags,
  createChoiceFlag,
  createShapeFlag,
  HELP_GROUPS,
} from './flags.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Matches a path inside the Hugging Face cache (`models--OWNER--NAME/snapshots/…`), and captures NAME. */
const HUB_CACHE_PATH = /models--(?:[^\\/]*--)?([^\\/]+)(?:[\\/]snapshots|$)/;

/**
 * Returns the output path for a run without `-o`: beside the model, with the suffix "int4" or "fp16" for those values
 * of `--precision`, and "int8" for any other. Under `--dtypes`, which writes several precisions in the Hugging Face
 * Hub's folder layout, the suffix is "hub".
 */
function getDefaultOutputPath(model: string, { precision, dtypes }: QuantizeOptions): string {
  const precisionSuffix = precision === 'int4' || precision === 'fp16' ? precision : 'int8';
  const suffix = dtypes ? 'hub' : precisionSuffix;
  // Only Hugging Face's tools may change their cache, so a cached model's result goes to the working folder.
  const cachedModelName = HUB_CACHE_PATH.exec(resolve(model))?.[1];
  if (isFolder(model))
    return cachedModelName
      ? `${cachedModelName}-${suffix}`
      : join(model, '..', `${basename(resolve(model))}-${suffix}`);
  const path = cachedModelName ? `${cachedModelName}-${basename(model)}` : model;
  return `${path.replace(/\.onnx$/i, '')}.${suffix}.onnx`;
}

/** Adds the flags that no other command shares, each under its heading in `--help`. */
function addQuantizeOnlyFlags(command: Command): void {
  command
    .optionsGroup(HELP_GROUPS.accuracy)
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
    .argument('<model>', "an .onnx file, or a model's folder")
    .option('-o, --output <path>', 'where to write it (default: NAME.int8.onnx or FOLDER-int8, beside the model)');
  addQuantizationFlags(command);
  addQuantizeOnlyFlags(command);
  addOutputFlags(command);
  addExamples(
    command,
    'model.onnx --calib ./images',
    'yolo.onnx --calib ./images --min-agreement 98',
    './distilgpt2 --calib texts.txt -o ./distilgpt2-int8',
    './distilgpt2 --calib texts.txt --precision int4 -o ./distilgpt2-q4',
  );
  command.action(async (model: string, flags: QuantizeOptions & CliOnlyFlags) => {
    const options = {
      ...flags,
      output: flags.output ?? getDefaultOutputPath(model, flags),
      // A path that the user did not choose may replace only a file that Kenosis wrote.
      overwrite: flags.output !== undefined,
    };
    await runCommand('quantize', [model], options, formatQuantizeSummary);
  });
}
