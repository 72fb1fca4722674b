import { type Command, InvalidArgumentError, Option } from 'commander';
import { toFlagName } from '../common/api/check-options.js';
import { CHOICES, DEFAULTS } from '../common/api/choices.js';

/** These only turn text into values. The library checks the values. */
export function toNumber(text: string): number {
  if (text.trim() === '' || !Number.isFinite(Number(text))) throw new InvalidArgumentError('Give a number.');
  return Number(text);
}

function toNumbers(text: string, separator: RegExp, example: string): number[] {
  const parts = text.split(separator);
  if (parts.some((part) => part.trim() === '' || !Number.isFinite(Number(part))))
    throw new InvalidArgumentError(`Write it as in ${example}.`);
  return parts.map(Number);
}

const toList = (text: string): number[] => toNumbers(text, /,/, '0.5,0.5,0.5');

function toSize(text: string): number[] {
  const sides = toNumbers(text, /[x×]/i, '224x224');
  return sides.length === 1 ? [sides[0], sides[0]] : sides;
}

const byName =
  (separator: RegExp, example: string) =>
  (text: string, earlier: Record<string, number[]> = {}): Record<string, number[]> => {
    const at = text.lastIndexOf('=');
    if (at < 1) throw new InvalidArgumentError(`Write it as in ${example}.`);
    return { ...earlier, [text.slice(0, at)]: toNumbers(text.slice(at + 1), separator, example) };
  };

export const collect = (text: string, earlier: string[] = []): string[] => [...earlier, text];

export function choice(
  name: keyof typeof CHOICES,
  description: string,
  fallback?: string,
  values: readonly string[] = CHOICES[name],
): Option {
  const shown = fallback ? ` (default: ${fallback})` : '';
  return new Option(`${toFlagName(name)} <name>`, `${description}: ${values.join(', ')}${shown}`);
}

export const taskFlag = (): Option => choice('task', 'the kind of answer, where the guess is wrong');

export const providerFlag = (): Option => choice('provider', 'what runs the model', 'cpu');
export const classesFlag = (): Option => new Option('--classes <file>', "the names of the model's classes, in order");

export const SOURCES = 'a folder, archive, list or glob of images, recordings or arrays, or lines of text; repeatable';

function addSideInputs(command: Command): Command {
  return command.option(
    '--input <NAME=VALUE>',
    'a fixed value, or a,b,c, for a side input; repeatable',
    byName(/,/, 'scale=1,1'),
  );
}

export const shapeFlag = (help: string): Option =>
  new Option('--shape <NAME=DIMS>', `${help}, as in x=1x3x48x320; repeatable`).argParser(
    byName(/[x×,]/i, 'x=1x3x48x320'),
  );

export function addShapeFlags(command: Command): Command {
  return addSideInputs(command.optionsGroup('Inputs:'))
    .option('--size <HxW>', 'height and width, where the model leaves them open', toSize)
    .addOption(shapeFlag('the whole shape of an input'));
}

export function addPreprocessingFlags(command: Command): Command {
  command
    .optionsGroup('Preprocessing:')
    .addOption(choice('preset', 'a model family', `what the model's files say, else ${DEFAULTS.preset}`))
    .option('--size <HxW>', 'height and width, where the model leaves them open', toSize)
    .addOption(choice('resize', 'how an image is brought to that size'))
    .option('--crop-fraction <share>', 'the share of the short side that a crop keeps', toNumber)
    .addOption(choice('filter', 'how pixels are resampled'))
    .option('--fill <r,g,b>', 'the level of 0..255 that pads a picture (default: grey)', toList)
    .option('--mean <a,b,c>', "subtracted from 0..1 values, in the model's channel order", toList)
    .option('--std <a,b,c>', 'then divided by', toList)
    .option('--bgr', 'the model takes blue first')
    .option('--no-bgr', "it takes red first, whatever the model's files say")
    .option('--tokenizer <file>', 'a tokenizer.json, for text (default: the one beside the model)')
    .option('--text-field <name>', 'the field or column that holds the text; twice for a pair', collect)
    .option('--sample-rate <Hz>', 'of a model that takes a raw wave, where no config states it', toNumber);
  return addSideInputs(command);
}

/** `ablate` makes the naive placement itself, and compares placements with every layer in integers. */
export function addQuantizationFlags(command: Command): Command {
  const ablates = command.name() === 'ablate';
  const precisions = CHOICES.precision.filter((name) => !ablates || !['int4', 'fp16'].includes(name));
  const targets = CHOICES.target.filter((name) => !ablates || !['webgpu', 'qnn'].includes(name));
  const placements = CHOICES.placement.filter((name) => !ablates || name !== 'naive');

  command
    .option('--calib <path>', `samples to calibrate on: ${SOURCES}`, collect)
    .option('--eval <path>', 'other samples, to measure fidelity on; repeatable', collect)
    .option('--samples <n>', `the most samples to calibrate on (default: ${DEFAULTS.samples})`, toNumber)
    .option('--report <file.html>', 'also write a report')
    .addOption(classesFlag())
    .option('--external-data', 'put the weights in a second file, even under 2 GiB');
  return addPreprocessingFlags(command)
    .optionsGroup('Accuracy:')
    .addOption(choice('precision', 'which layers run in integers', ablates ? 'int8' : 'auto', precisions))
    .addOption(taskFlag())
    .option('--min-sqnr <dB>', 'leave layers in float until every output reaches this', toNumber)
    .option('--min-agreement <percent>', 'leave layers in float until the agreement reaches this', toNumber)
    .option('--exclude <pattern>', 'keep the nodes of this name or glob in float; repeatable', collect)
    .option('--exclude-op <type>', 'keep the nodes of this operator in float; repeatable', collect)
    .optionsGroup('Method:')
    .addOption(choice('target', 'the runtime to fit', DEFAULTS.target, targets))
    .option('--device <file>', 'the CPU to plan for: a file of kenosis tune, or x64-avx2 (default: a Zen 4)')
    .addOption(
      choice('effort', 'fast takes plain min/max ranges, and chooses precision by time alone', DEFAULTS.effort),
    )
    .addOption(choice('method', 'how ranges are chosen', DEFAULTS.method))
    .option('--per-tensor', 'one weight scale for each layer, not for each channel')
    .addOption(choice('placement', 'where the pairs go', DEFAULTS.placement, placements))
    .addOption(choice('activationType', 'how signed tensors are stored', DEFAULTS.activationType))
    .addOption(choice('activations', 'the grid of signed tensors', DEFAULTS.activations))
    .option('--skip-rewrite <rewrite>', 'leave out a rewrite that --verbose names; repeatable', collect);
}

export function addOutputFlags(command: Command, ...examples: string[]): Command {
  return command
    .optionsGroup('Output:')
    .option('--json', 'print one JSON object on stdout')
    .option('--verbose', 'log the work on stderr')
    .option('--debug', 'show the stack of an error')
    .addHelpText(
      'after',
      `\nExample${examples.length > 1 ? 's' : ''}:\n${examples.map((line) => `  kenosis ${command.name()} ${line}`).join('\n')}`,
    );
}
