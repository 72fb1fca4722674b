/** The `kenosis bench` command: its flags, and its call to the library. */

import type { Command } from 'commander';
import { DEFAULTS } from '../common/api/choices.js';
import type { BenchOptions } from '../index.js';
import { formatBenchSummary } from '../report/command-summaries.js';
import { addExamples, addOutputFlags, addShapeFlags, createProviderFlag } from './flags.js';
import { parseNumber } from './parse-values.js';
import { type CliOnlyFlags, runCommand } from './run-command.js';

/** Registers the command on the program. */
export function addBenchCommand(program: Command): void {
  const command = program
    .command('bench')
    .description('Measure the latency of models side by side')
    .argument('<models...>', '.onnx files or folders; speed-ups are relative to the first')
    .addOption(createProviderFlag())
    .option('--threads <n>', `threads for each model (default: ${DEFAULTS.threads})`, parseNumber)
    .option('--batch <n>', 'samples in each call; texts vary in length, and are padded', parseNumber)
    .option('--warmup <n>', `untimed warm-up runs (default: ${DEFAULTS.warmup})`, parseNumber)
    .option('--runs <n>', `timed runs (default: ${DEFAULTS.runs})`, parseNumber);
  addShapeFlags(command);
  addOutputFlags(command);
  addExamples(command, 'model.onnx model.int8.onnx');
  command.action(async (models: string[], flags: BenchOptions & CliOnlyFlags) => {
    await runCommand('bench', [models], flags, formatBenchSummary);
  });
}
