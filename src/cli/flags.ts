/** The flags that several commands share, and the headings that group them in `--help`. */

import { type Command, Option } from 'commander';
import { CHOICES, DEFAULTS, toFlagName } from '../common/api/choices.js';
import {
  appendValue,
  createNamedNumbersParser,
  parseChannelValues,
  parseImageSize,
  parseNumber,
} from './parse-values.js';

/** Headings in `--help`. Each modality has its own, so that a reader can skip the others. */
export const HELP_GROUPS = {
  accuracy: 'Accuracy and precision:',
  deployment: 'Deployment:',
  images: 'Image models:',
  text: 'Text models:',
  audio: 'Audio models:',
  extraInputs: 'Models with extra inputs:',
  advanced: 'Advanced:',
  output: 'Output:',
};

/** The help text that says what `--calib` and `--data` accept. */
export const SAMPLE_SOURCES_HELP =
  'a folder, archive, list or glob of images, audio files or arrays, lines of text, or a data.yaml; repeatable';

/**
 * Creates a flag that takes one of a fixed list of values. Commander only shows the list in `--help`: the function in
 * `src/index.ts` that the command calls is what rejects other values.
 */
export function createChoiceFlag(
  name: keyof typeof CHOICES,
  description: string,
  defaultText?: string,
  values: readonly string[] = CHOICES[name],
): Option {
  const defaultNote = defaultText ? ` (default: ${defaultText})` : '';
  return new Option(`${toFlagName(name)} <name>`, `${description}: ${values.join(', ')}${defaultNote}`);
}

/** Creates `--task`, which says what the outputs mean (class scores, boxes, masks…) and so selects the metric. */
export const createTaskFlag = (): Option => createChoiceFlag('task', "the model's task, if it is detected wrongly");

/** Creates `--provider`. */
export const createProviderFlag = (): Option => createChoiceFlag('provider', 'the execution provider', 'cpu');

/** Creates `--classes`. */
export const createClassesFlag = (): Option => new Option('--classes <file>', "the model's class names, in order");

/** Creates `--config`. */
export const createConfigFlag = (): Option =>
  new Option('--config <file>', 'read options from a YAML or JSON file, or an ES module; flags override them');

/** Creates `--labels`. */
export const createLabelsFlag = (): Option =>
  new Option('--labels <path>', 'file names and classes, for top-1; or COCO JSON or a folder of YOLO labels, for mAP');

/** Creates `--shape`, whose help text differs between commands. */
export const createShapeFlag = (help: string): Option =>
  new Option('--shape <NAME=DIMS>', `${help}, as in x=1x3x48x320; repeatable`).argParser(
    createNamedNumbersParser(/[x×,]/i, 'x=1x3x48x320'),
  );

const createFixedInputFlag = (): Option =>
  new Option(
    '--input <NAME=VALUE>',
    'a fixed value, or a,b,c, for an input that the samples do not fill; repeatable',
  ).argParser(createNamedNumbersParser(/,/, 'scale=1,1'));

const createImageSizeFlag = (): Option =>
  new Option('--size <HxW>', "height and width, if the model's are dynamic").argParser(parseImageSize);

/** Adds the flags that shape the synthetic input of a command that takes no samples. */
export function addShapeFlags(command: Command): void {
  command
    .optionsGroup('Inputs:')
    .addOption(createFixedInputFlag())
    .addOption(createImageSizeFlag())
    .addOption(createShapeFlag('the whole shape of an input'));
}

/** Adds the flags that turn sample files into input tensors, grouped by modality. */
export function addPreprocessingFlags(command: Command): void {
  command
    .optionsGroup(HELP_GROUPS.images)
    .addOption(
      createChoiceFlag('preset', 'a preprocessing preset', `from the model's config files, else ${DEFAULTS.preset}`),
    )
    .addOption(createImageSizeFlag())
    .addOption(createChoiceFlag('resize', 'how an image is fitted to that size'))
    .option('--crop-fraction <share>', 'the fraction of the short side that a centre crop keeps', parseNumber)
    .addOption(createChoiceFlag('filter', 'the resampling filter'))
    .option('--fill <r,g,b>', 'the padding colour, in 0..255 (default: grey)', parseChannelValues)
    .option('--mean <a,b,c>', "subtracted from 0..1 values, in the model's channel order", parseChannelValues)
    .option('--std <a,b,c>', 'divides the values after that', parseChannelValues)
    .option('--bgr', 'the model takes BGR')
    .option('--no-bgr', 'the model takes RGB, whatever its config files say')
    .optionsGroup(HELP_GROUPS.text)
    .option('--tokenizer <file>', 'a tokenizer.json (default: the one beside the model)')
    .option('--text-field <name>', 'the field or column that holds the text; twice for sentence pairs', appendValue)
    .optionsGroup(HELP_GROUPS.audio)
    .option('--sample-rate <Hz>', 'the rate of a raw waveform input, if no config file states it', parseNumber)
    .optionsGroup(HELP_GROUPS.extraInputs)
    .addOption(createFixedInputFlag());
}

/**
 * The flag values that `ablate --help` does not list. That command compares a chosen Q/DQ placement with 'naive'
 * placement, which also puts a pair between each Conv and its activation function. So 'naive' cannot be chosen, and
 * precisions and targets without per-layer Q/DQ pairs do not apply.
 */
const CHOICES_HIDDEN_FROM_ABLATE = {
  precision: ['int4', 'fp16'],
  target: ['webgpu', 'qnn'],
  placement: ['naive'],
};

/** Adds the flags that `quantize` and `ablate` share. */
export function addQuantizationFlags(command: Command): void {
  const isAblate = command.name() === 'ablate';
  const listChoices = (name: keyof typeof CHOICES_HIDDEN_FROM_ABLATE): string[] =>
    CHOICES[name].filter((value) => !isAblate || !CHOICES_HIDDEN_FROM_ABLATE[name].includes(value));
  const defaultPrecision = isAblate ? 'int8' : 'auto, or int8 for openvino, tensorrt and opencv';

  command
    .option('--calib <path>', `calibration samples: ${SAMPLE_SOURCES_HELP}`, appendValue)
    .option('--eval <path>', 'separate samples to evaluate on; repeatable', appendValue)
    .option('--samples <n>', `the most samples to calibrate on (default: ${DEFAULTS.samples})`, parseNumber)
    .addOption(createConfigFlag())
    .option('--report <file.html>', 'also write an HTML report')
    .addOption(createClassesFlag())
    .optionsGroup(HELP_GROUPS.accuracy)
    .addOption(createChoiceFlag('precision', 'how layers are quantized', defaultPrecision, listChoices('precision')))
    .option('--min-agreement <percent>', 'keep layers in FP32 until agreement with FP32 reaches this', parseNumber)
    .option('--min-sqnr <dB>', 'keep layers in FP32 until every output reaches this SQNR', parseNumber)
    .addOption(createTaskFlag())
    .option('--layer <glob=scheme>', 'give these layers a scheme, as in "*head*=fp32"; repeatable', appendValue)
    .option('--exclude <pattern>', 'keep the nodes with this name or glob in FP32; repeatable', appendValue)
    .option('--exclude-op <type>', 'keep the nodes of this operator type in FP32; repeatable', appendValue)
    .optionsGroup(HELP_GROUPS.deployment)
    .addOption(createChoiceFlag('target', 'the runtime to optimize for', DEFAULTS.target, listChoices('target')))
    .option('--device <file>', "the CPU's cost model: a file from kenosis tune, or x64-avx2 (default: a Zen 5)")
    .option('--external-data', 'put the weights in a second file, even under 2 GiB');
  addPreprocessingFlags(command);
  command
    .optionsGroup(HELP_GROUPS.advanced)
    .addOption(createChoiceFlag('effort', 'fast uses min/max ranges and no sensitivity analysis', DEFAULTS.effort))
    .addOption(createChoiceFlag('method', 'the calibration method', DEFAULTS.method))
    .option('--per-tensor', 'per-tensor weight scales instead of per-channel')
    .addOption(createChoiceFlag('placement', 'where Q/DQ pairs go', DEFAULTS.placement, listChoices('placement')))
    .addOption(createChoiceFlag('activationType', 'the storage type of quantized activations', DEFAULTS.activationType))
    .addOption(createChoiceFlag('activations', 'how signed activations are quantized', DEFAULTS.activations))
    .option('--skip-rewrite <rewrite>', 'skip a graph rewrite, as named by --verbose; repeatable', appendValue);
}

/** Adds the flags that control what a command prints. */
export function addOutputFlags(command: Command): void {
  command
    .optionsGroup(HELP_GROUPS.output)
    .option('--json', 'print one JSON object on stdout')
    .option('--verbose', 'print a log on stderr')
    .option('--debug', "show an error's stack trace");
}

/** Ends a command's `--help` with examples. Each example is the arguments after the command's name. */
export function addExamples(command: Command, ...examples: string[]): void {
  const heading = examples.length > 1 ? 'Examples:' : 'Example:';
  const lines = examples.map((example) => `  kenosis ${command.name()} ${example}`);
  command.addHelpText('after', ['', heading, ...lines].join('\n'));
}
