/** The `kenosis inspect` command: its flags, and its call to the library. */

import type { Command } from 'commander';
import type { InspectOptions } from '../index.js';
import { formatInspectSummary } from '../report/inspect-summary.js';
import { addExamples, addOutputFlags, addShapeFlags, createProviderFlag, createTaskFlag } from './flags.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Registers the command on the program. */
export function addInspectCommand(program: Command): void {
  const command = program
    .command('inspect')
    .description("Show a model's inputs, outputs and weights, and which layers run in INT8")
    .argument('<model>', 'an .onnx file or a folder, from any tool')
    .option('--profile', 'also time each operator and layer')
    .addOption(createTaskFlag())
    .addOption(createProviderFlag());
  addShapeFlags(command);
  addOutputFlags(command);
  addExamples(command, 'model.int8.onnx --profile');
  command.action(async (model: string, flags: InspectOptions & CliOnlyFlags) => {
    await runCommand('inspect', [model], flags, formatInspectSummary);
  });
}
