import { basename, join, resolve } from 'node:path';
import type { Command } from 'commander';
import { CHOICES } from '../common/api/choices.js';
import { isFolder } from '../common/files.js';
import type { QuantizeOptions } from '../index.js';
import { formatQuantizeSummary } from '../report/text.js';
import { addOutputFlags, addQuantizationFlags, choice, shapeFlag } from './flags.js';
import { type OwnFlags, run } from './run.js';

function usualOutput(model: string, { precision, dtypes }: QuantizeOptions): string {
  const ofPrecision = precision === 'int4' || precision === 'fp16' ? precision : 'int8';
  const suffix = dtypes ? 'hub' : ofPrecision;
  // A Hugging Face cache is its own tool's to change, so the result goes to the working folder.
  const [, cached] = /models--(?:[^\\/]*--)?([^\\/]+)(?:[\\/]snapshots|$)/.exec(resolve(model)) ?? [];
  if (isFolder(model))
    return cached ? `${cached}-${suffix}` : join(model, '..', `${basename(resolve(model))}-${suffix}`);
  return `${(cached ? `${cached}-${basename(model)}` : model).replace(/\.onnx$/i, '')}.${suffix}.onnx`;
}

export function addQuantize(program: Command): void {
  const command = program
    .command('quantize')
    .description('Quantize an FP32 model to INT8, and check the result')
    .argument('<model>', "an .onnx file, or a model's folder")
    .option('-o, --output <path>', 'where to write it (default: NAME.int8.onnx or FOLDER-int8, beside the model)')
    .option('--max-size <size>', 'write the most faithful result that fits, as in 90MB, or 21% of the source')
    .option('--min-runtime <version>', 'the oldest ONNX Runtime that must run it fast, as in 1.21')
    .option('--dtypes <list>', `write the Hub's layout, with these variants: ${CHOICES.dtype}`, (text) =>
      text.split(','),
    )
    .addOption(shapeFlag("an input's fixed shape for --target qnn"))
    .addOption(choice('inputType', "uint8 takes a picture's bytes, channels last", 'as the source'));
  addQuantizationFlags(command);
  addOutputFlags(
    command,
    'model.onnx --calib ./images',
    'yolo.onnx --calib ./images --min-agreement 98',
    './distilgpt2 --calib texts.txt -o ./distilgpt2-int8',
    './distilgpt2 --calib texts.txt --precision int4 -o ./distilgpt2-q4',
  );
  command.action(async (model: string, flags: QuantizeOptions & OwnFlags) => {
    const options = {
      ...flags,
      output: flags.output ?? usualOutput(model, flags),
      overwrite: flags.output !== undefined,
    };
    await run('quantize', [model], options, formatQuantizeSummary);
  });
}
