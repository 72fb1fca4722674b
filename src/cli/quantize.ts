import type { Command } from 'commander';
import type { QuantizeOptions } from '../index.js';
import { quantizeText } from '../report/text.js';
import { addOutputFlags, addQuantizationFlags } from './flags.js';
import { type OwnFlags, run } from './run.js';

export function addQuantize(program: Command): void {
  const command = program
    .command('quantize')
    .description('Quantize an FP32 model to INT8, and check the result')
    .argument('<model>', 'an .onnx file')
    .option('-o, --output <file>', 'where to write it (default: NAME.int8.onnx, beside the model)');
  addQuantizationFlags(command);
  addOutputFlags(
    command,
    'model.onnx --calib ./images',
    'yolo.onnx --calib ./images --min-agreement 98',
    'onnx/model.onnx --calib sentences.txt',
  );
  command.action(async (model: string, flags: QuantizeOptions & OwnFlags) => {
    const options = { ...flags, output: flags.output ?? `${model.replace(/\.onnx$/i, '')}.int8.onnx` };
    await run('quantize', [model], options, quantizeText);
  });
}
