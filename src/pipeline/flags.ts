/**
 * Checks a command's options. An option that the command does not take is an error. An option that it takes, but that
 * has no effect on this model or these samples, is a warning. Messages name an option by its command-line flag, such as
 * `--min-sqnr` for `minSqnr`.
 */

import { closest } from 'fastest-levenshtein';
import { checkOptions, omitUnset } from '../common/api/check-options.js';
import { toFlagName } from '../common/api/choices.js';
import type { BenchOptions, InspectOptions, QuantizeOptions, ValidateOptions } from '../common/api/options.js';
import type { InputPreparation } from '../common/api/results.js';
import { KenosisError } from '../common/errors.js';
import { groupConnected } from '../common/group-connected.js';
import { Job, type JobOptions } from '../common/job.js';
import type { Protocol } from '../models/protocols/protocol.js';
import { checkLayerRules } from '../quantization/plan/pins.js';
import type { PreparedPart } from '../quantization/prepare/prepared-model.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { checkRewriteNames } from '../quantization/schemes/rewrite-order.js';

export type Command = 'quantize' | 'ablate' | 'validate' | 'inspect' | 'bench' | 'tune';
type OptionName = keyof (QuantizeOptions & ValidateOptions & InspectOptions & BenchOptions);

/** The facts about a run that decide which flags have an effect. */
export interface FlagContext {
  /** How the samples were turned into inputs. Absent where the only sample is synthetic. */
  preparation?: InputPreparation;
  /** How the model's graphs are called. It has `generateContinuations` only if the model generates text. */
  protocol: Protocol;
  hasCalibrationData: boolean;
  /** Whether the target is a CPU. If absent, `--device` gets no warning. */
  targetsCpu?: boolean;
  /**
   * Whether the target needs fixed input shapes, as Qualcomm's NPU (`--target qnn`) does. If absent, `--shape` gets no
   * warning.
   */
  needsFixedShapes?: boolean;
}

/** A condition for a flag to have an effect. */
interface Requirement {
  isMet(context: FlagContext): boolean;
  /** The clause that completes the warning "FLAG has no effect, since …". */
  unmetReason: string;
}

const NEEDS_IMAGES: Requirement = {
  isMet: ({ preparation }) => Boolean(preparation?.preprocessing),
  unmetReason: 'the samples are not images',
};
/** The requirement of `--size`, which also sets the size of a synthetic image. */
const NEEDS_REAL_OR_SYNTHETIC_IMAGES: Requirement = {
  ...NEEDS_IMAGES,
  isMet: (context) => !context.preparation || NEEDS_IMAGES.isMet(context),
};
/** The requirement of `--tokenizer`: the samples are texts, or the model generates text. */
const NEEDS_TEXT: Requirement = {
  isMet: ({ preparation, protocol }) =>
    Boolean(preparation && (preparation.tokenizer ?? protocol.generateContinuations)),
  unmetReason: 'no text is read or written',
};
const NEEDS_TEXT_FIELDS: Requirement = {
  // `textsFrom` is the description of the texts' origin that the result shows. It names a field or a column if one was read.
  isMet: ({ preparation }) => /field|column/.test(preparation?.textsFrom ?? ''),
  unmetReason: 'the samples have no fields',
};
const NEEDS_AUDIO: Requirement = {
  // `sound` describes how audio files became inputs, and is absent for other samples.
  isMet: ({ preparation }) => Boolean(preparation?.sound),
  unmetReason: 'the samples are not audio',
};
/**
 * The requirement of `--task` and `--classes`. They have no effect if the way that the model is called
 * already defines its metric (`createMetricSink`), as for text generation.
 */
const NEEDS_INFERRED_TASK: Requirement = {
  isMet: ({ protocol }) => !protocol.createMetricSink,
  unmetReason: "this model's task follows from how it is called",
};
const NEEDS_LABELLED_SAMPLES: Requirement = {
  isMet: (context) => context.preparation !== undefined && NEEDS_INFERRED_TASK.isMet(context),
  unmetReason: 'no classes or boxes are predicted for any samples',
};
const NEEDS_CALIBRATION_DATA: Requirement = {
  isMet: ({ hasCalibrationData }) => hasCalibrationData,
  unmetReason: 'there is no --calib',
};
const NEEDS_CPU_TARGET: Requirement = {
  isMet: ({ targetsCpu }) => targetsCpu !== false,
  unmetReason: 'the target is not a CPU',
};
const NEEDS_FIXED_SHAPE_TARGET: Requirement = {
  isMet: ({ needsFixedShapes }) => needsFixedShapes !== false,
  unmetReason: 'only an NPU needs fixed sizes',
};

const QUANTIZING_COMMANDS: Command[] = ['quantize', 'ablate'];
/** The commands that read the user's samples. */
const SAMPLE_COMMANDS: Command[] = [...QUANTIZING_COMMANDS, 'validate'];
/** The commands that read a model. */
const MODEL_COMMANDS: Command[] = [...SAMPLE_COMMANDS, 'inspect', 'bench'];
const ALL_COMMANDS: Command[] = [...MODEL_COMMANDS, 'tune'];

/** Where one option applies. */
interface OptionScope {
  /** The commands that accept the option. */
  commands: Command[];
  requirement?: Requirement;
}

/** The scope of each option. An option in scope may still be ignored by a quantization scheme: see `Scheme.listIgnoredFlags`. */
const OPTION_SCOPES: Record<OptionName, OptionScope> = {
  onProgress: { commands: ALL_COMMANDS },
  onWarning: { commands: ALL_COMMANDS },
  onLog: { commands: ALL_COMMANDS },
  signal: { commands: ALL_COMMANDS },
  config: { commands: SAMPLE_COMMANDS },
  inputs: { commands: MODEL_COMMANDS },
  size: { commands: MODEL_COMMANDS, requirement: NEEDS_REAL_OR_SYNTHETIC_IMAGES },
  preset: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  resize: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  cropFraction: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  filter: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  fill: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  mean: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  std: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  bgr: { commands: SAMPLE_COMMANDS, requirement: NEEDS_IMAGES },
  tokenizer: { commands: SAMPLE_COMMANDS, requirement: NEEDS_TEXT },
  textField: { commands: SAMPLE_COMMANDS, requirement: NEEDS_TEXT_FIELDS },
  sampleRate: { commands: SAMPLE_COMMANDS, requirement: NEEDS_AUDIO },
  classes: { commands: SAMPLE_COMMANDS, requirement: NEEDS_INFERRED_TASK },
  task: { commands: [...SAMPLE_COMMANDS, 'inspect'], requirement: NEEDS_INFERRED_TASK },
  samples: { commands: SAMPLE_COMMANDS, requirement: NEEDS_CALIBRATION_DATA },
  report: { commands: SAMPLE_COMMANDS },
  minSqnr: { commands: SAMPLE_COMMANDS },
  minAgreement: { commands: SAMPLE_COMMANDS },
  calib: { commands: QUANTIZING_COMMANDS },
  eval: { commands: QUANTIZING_COMMANDS },
  target: { commands: QUANTIZING_COMMANDS },
  precision: { commands: QUANTIZING_COMMANDS },
  effort: { commands: QUANTIZING_COMMANDS },
  method: { commands: QUANTIZING_COMMANDS },
  placement: { commands: QUANTIZING_COMMANDS },
  activationType: { commands: QUANTIZING_COMMANDS },
  activations: { commands: QUANTIZING_COMMANDS },
  perTensor: { commands: QUANTIZING_COMMANDS },
  exclude: { commands: QUANTIZING_COMMANDS },
  excludeOp: { commands: QUANTIZING_COMMANDS },
  layers: { commands: QUANTIZING_COMMANDS },
  plan: { commands: ['quantize'] },
  savePlan: { commands: ['quantize'] },
  skipRewrite: { commands: QUANTIZING_COMMANDS },
  externalData: { commands: QUANTIZING_COMMANDS },
  minRuntime: { commands: ['quantize'] },
  skipPadding: { commands: ['quantize'] },
  maxSize: { commands: ['quantize'] },
  overwrite: { commands: ['quantize'] },
  output: { commands: [...QUANTIZING_COMMANDS, 'tune'] },
  device: { commands: QUANTIZING_COMMANDS, requirement: NEEDS_CPU_TARGET },
  inputType: { commands: ['quantize'] },
  data: { commands: ['validate'] },
  labels: { commands: ['quantize', 'validate'], requirement: NEEDS_LABELLED_SAMPLES },
  metric: { commands: ['quantize', 'validate'] },
  maxAccuracyDrop: { commands: ['quantize', 'validate'] },
  minCosine: { commands: ['validate'] },
  shapes: { commands: ['inspect', 'bench', 'quantize'], requirement: NEEDS_FIXED_SHAPE_TARGET },
  provider: { commands: ['validate', 'inspect', 'bench'] },
  dtypes: { commands: ['quantize'] },
  profile: { commands: ['inspect'] },
  threads: { commands: ['bench'] },
  warmup: { commands: ['bench'] },
  runs: { commands: ['bench'] },
  batch: { commands: ['bench'] },
};

/** Lists the names of the options that a command takes. */
export function listOptionNames(command: Command): string[] {
  return Object.entries(OPTION_SCOPES).flatMap(([name, { commands }]) => (commands.includes(command) ? name : []));
}

/**
 * Returns the known option that a misspelled name most likely stands for, by edit distance.
 * A prefix match in either direction is preferred, so that `calibration` suggests `calib`.
 */
function suggestOption(name: string, knownNames: readonly string[]): string {
  const normalize = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const misspelled = normalize(name);
  const candidates = knownNames.map(normalize);
  const prefixMatches = candidates.filter(
    (candidate) => misspelled.startsWith(candidate) || candidate.startsWith(misspelled),
  );
  return knownNames[candidates.indexOf(closest(misspelled, prefixMatches.length ? prefixMatches : candidates))];
}

/** Says what to do about an option that is not among the known ones, as a sentence or two. */
export function describeOptionRemedy(name: string, knownNames: readonly string[]): string {
  const acceptingCommands = ALL_COMMANDS.filter((command) => listOptionNames(command).includes(name));
  return acceptingCommands.length
    ? `It belongs to ${acceptingCommands.join(', ')}. Leave it out.`
    : `Did you mean "${suggestOption(name, knownNames)}"?`;
}

/** Throws on an option that the command does not take. A misspelled `minSqnr` would otherwise go unchecked, with no warning. */
function checkOptionNames(command: Command, options: unknown): void {
  if (options !== undefined && options !== null && (typeof options !== 'object' || Array.isArray(options)))
    throw new KenosisError('invalid-option', `The options of ${command} must be an object.`);
  const knownNames = listOptionNames(command);
  const unknownName = Object.keys(omitUnset(options ?? undefined)).find((name) => !knownNames.includes(name));
  if (unknownName === undefined) return;
  const remedy = describeOptionRemedy(unknownName, knownNames);
  throw new KenosisError('invalid-option', `${command} has no option "${unknownName}". ${remedy}`);
}

/**
 * Checks the names and the values of a command's options, and returns the `Job` that carries its progress and warnings.
 *
 * @param requiredOptions The names of the options that must be set.
 */
export function startJob(
  command: Command,
  options: (JobOptions & Pick<QuantizeOptions, 'skipRewrite' | 'layers'>) | undefined,
  ...requiredOptions: string[]
): Job {
  checkOptionNames(command, options);
  checkOptions(options, ...requiredOptions);
  checkRewriteNames(options?.skipRewrite);
  checkLayerRules(options?.layers);
  return new Job(options);
}

/** Warns about each flag whose requirement is not met. Such a flag is not an error, so that one command line can serve many models. */
export function warnAboutIneffectiveFlags(options: object, context: FlagContext, job: Job): void {
  const setOptions = Object.keys(omitUnset(options));
  for (const [name, { requirement }] of Object.entries(OPTION_SCOPES))
    if (requirement && setOptions.includes(name) && !requirement.isMet(context))
      job.warn(`${toFlagName(name)} has no effect, since ${requirement.unmetReason}.`);
}

/** Warns about each flag that is set, and that no scheme of some part reads. */
export function warnAboutFlagsIgnoredBySchemes(
  parts: readonly PreparedPart[],
  options: QuantizeOptions,
  { settings, job }: RunContext,
): void {
  for (const sameLeading of groupConnected(parts, ({ schemes }) => [schemes[0]])) {
    const [leading] = sameLeading[0].schemes;
    // The float schemes are always allowed, and read no flag.
    const others = sameLeading
      .flatMap(({ possibleSchemes }) => possibleSchemes)
      .filter(({ weightStorage }) => weightStorage === 'int8');
    const isIgnored = (name: keyof QuantizeOptions): boolean =>
      others.every((scheme) => scheme.listIgnoredFlags(settings.target).includes(name));
    const fileNames = sameLeading.map(({ part }) => part.file.name).join(' and ');
    for (const option of leading.listIgnoredFlags(settings.target).filter((name) => options[name] && isIgnored(name)))
      job.warn(`${toFlagName(option)} has no effect on the ${leading.description} of ${fileNames}.`);
  }
}

/** Reads a `minAgreement` of at most 1 as a fraction and converts it to per cent, with a warning. Nobody asks for 1% agreement. */
export function normalizeMinAgreement<Options extends { minAgreement?: number }>(options: Options, job: Job): Options {
  const { minAgreement } = options;
  if (!minAgreement || minAgreement > 1) return options;
  const percent = Number((100 * minAgreement).toPrecision(12));
  job.warn(`--min-agreement ${minAgreement} is read as a fraction: ${percent}%.`);
  return { ...options, minAgreement: percent };
}
