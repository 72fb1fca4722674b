import type { Command } from 'commander';
import type { InspectOptions } from '../index.js';
import { formatInspectSummary } from '../report/text.js';
import { addOutputFlags, addShapeFlags, providerFlag, taskFlag } from './flags.js';
import { type OwnFlags, run } from './run.js';

export function addInspect(program: Command): void {
  const command = program
    .command('inspect')
    .description('Show what a model holds, and which of its layers run in integers')
    .argument('<model>', 'an .onnx file or a folder, from any tool')
    .option('--profile', 'also time each operator and layer')
    .addOption(taskFlag())
    .addOption(providerFlag());
  addShapeFlags(command);
  addOutputFlags(command, 'model.int8.onnx --profile');
  command.action(async (model: string, flags: InspectOptions & OwnFlags) => {
    await run('inspect', [model], flags, formatInspectSummary);
  });
}
