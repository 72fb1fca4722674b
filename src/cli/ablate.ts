import { dirname } from 'node:path';
import type { Command } from 'commander';
import type { AblateOptions } from '../index.js';
import { formatAblateSummary } from '../report/text.js';
import { addOutputFlags, addQuantizationFlags } from './flags.js';
import { type OwnFlags, run } from './run.js';

export function addAblate(program: Command): void {
  const command = program
    .command('ablate')
    .description('Compare the fusion-aware placement with the naive one, on the same weights and scales')
    .argument('<model>', 'an .onnx file')
    .option('-o, --output <dir>', "where to write both models (default: the model's folder)");
  addQuantizationFlags(command);
  addOutputFlags(command, 'model.onnx --calib ./images --eval ./other-images');
  command.action(async (model: string, flags: AblateOptions & OwnFlags) => {
    const options = { ...flags, output: flags.output ?? dirname(model) };
    await run('ablate', [model], options, formatAblateSummary);
  });
}
