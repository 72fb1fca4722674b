import type { Command } from 'commander';
import type { TuneOptions } from '../common/api/options.js';
import { formatTuneSummary } from '../report/text.js';
import { addOutputFlags } from './flags.js';
import { type OwnFlags, run } from './run.js';

export function addTune(program: Command): void {
  const command = program
    .command('tune')
    .description("Time this machine's kernels, for quantize --device")
    .requiredOption('-o, --output <file.json>', 'where to write them');
  addOutputFlags(command, '-o pi5.json');
  command.action(async (flags: TuneOptions & OwnFlags) => {
    await run('tune', [], flags, formatTuneSummary);
  });
}
