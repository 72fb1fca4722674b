/**
 * The `kenosis tune` command: its flags, and its call to the library.
 *
 * The command times ONNX Runtime's kernels on this machine, and writes a cost model: the file from which `quantize`
 * predicts whether a layer is faster in INT8.
 */

import type { Command } from 'commander';
import type { TuneOptions } from '../common/api/options.js';
import { formatTuneSummary } from '../report/command-summaries.js';
import { addExamples, addOutputFlags } from './flags.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Registers the command on the program. */
export function addTuneCommand(program: Command): void {
  const command = program
    .command('tune')
    .description("Fit a cost model to this machine's kernels, for quantize --device")
    .requiredOption('-o, --output <file.json>', 'where to write the cost model');
  addOutputFlags(command);
  addExamples(command, '-o pi5.json');
  command.action(async (flags: TuneOptions & CliOnlyFlags) => {
    await runCommand('tune', [], flags, formatTuneSummary);
  });
}
