import { basename, join, resolve } from 'node:path';
import type { Command } from 'commander';
import type { QuantizeOptions } from '../index.js';
import { quantizeText } from '../report/text.js';
import { isFolder } from '../support/files.js';
import { addOutputFlags, addQuantizationFlags } from './flags.js';
import { type OwnFlags, run } from './run.js';

function usualOutput(model: string): string {
  if (!isFolder(model)) return `${model.replace(/\.onnx$/i, '')}.int8.onnx`;
  return join(model, '..', `${basename(resolve(model))}-int8`);
}

export function addQuantize(program: Command): void {
  const command = program
    .command('quantize')
    .description('Quantize an FP32 model to INT8, and check the result')
    .argument('<model>', "an .onnx file, or a model's folder")
    .option('-o, --output <path>', 'where to write it (default: NAME.int8.onnx or FOLDER-int8, beside the model)');
  addQuantizationFlags(command);
  addOutputFlags(
    command,
    'model.onnx --calib ./images',
    'yolo.onnx --calib ./images --min-agreement 98',
    './distilgpt2 --calib texts.txt -o ./distilgpt2-int8',
  );
  command.action(async (model: string, flags: QuantizeOptions & OwnFlags) => {
    const options = { ...flags, output: flags.output ?? usualOutput(model) };
    await run('quantize', [model], options, quantizeText);
  });
}
