/**
 * The `kenosis ablate` command: its flags, and its call to the library.
 *
 * The command is an ablation of Q/DQ placement. It builds one model whose Q/DQ pairs let the runtime fuse a Conv with
 * its activation ("fusion-aware"), and one with a pair between the two ("naive"), and compares them.
 */

import type { Command } from 'commander';
import type { AblateOptions } from '../index.js';
import { formatAblateSummary } from '../report/command-summaries.js';
import { addExamples, addOutputFlags, addQuantizationFlags } from './flags.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Registers the command on the program. */
export function addAblateCommand(program: Command): void {
  const command = program
    .command('ablate')
    .description('Compare fusion-aware Q/DQ placement with naive placement, on the same weights and scales')
    .argument('<model>', 'an .onnx file')
    .option('-o, --output <dir>', "where to write both models (default: the model's folder)");
  addQuantizationFlags(command);
  addOutputFlags(command);
  addExamples(command, 'model.onnx --calib ./images --eval ./other-images');
  command.action(async (model: string, flags: AblateOptions & CliOnlyFlags) => {
    await runCommand('ablate', [model], flags, formatAblateSummary);
  });
}
