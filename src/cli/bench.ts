import type { Command } from 'commander';
import { DEFAULTS } from '../common/api/choices.js';
import type { BenchOptions } from '../index.js';
import { formatBenchSummary } from '../report/text.js';
import { addOutputFlags, addShapeFlags, providerFlag, toNumber } from './flags.js';
import { type OwnFlags, run } from './run.js';

export function addBench(program: Command): void {
  const command = program
    .command('bench')
    .description('Time models side by side')
    .argument('<models...>', '.onnx files or folders; speed-ups are over the first')
    .addOption(providerFlag())
    .option('--threads <n>', `threads for each model (default: ${DEFAULTS.threads})`, toNumber)
    .option('--warmup <n>', `untimed runs (default: ${DEFAULTS.warmup})`, toNumber)
    .option('--runs <n>', `timed runs (default: ${DEFAULTS.runs})`, toNumber);
  addShapeFlags(command);
  addOutputFlags(command, 'model.onnx model.int8.onnx');
  command.action(async (models: string[], flags: BenchOptions & OwnFlags) => {
    await run('bench', [models], flags, formatBenchSummary);
  });
}
