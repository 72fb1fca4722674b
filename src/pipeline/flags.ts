import { closest } from 'fastest-levenshtein';
import { checkOptions, toFlagName } from '../common/api/check-options.js';
import type { BenchOptions, InspectOptions, QuantizeOptions, ValidateOptions } from '../common/api/options.js';
import type { InputPreparation } from '../common/api/results.js';
import { KenosisError } from '../common/errors.js';
import { Job, type JobOptions } from '../common/job.js';
import type { Protocol } from '../models/protocols/protocol.js';
import type { RunContext } from '../quantization/prepare/run-context.js';
import { checkRewriteNames } from '../quantization/schemes/rewrite-order.js';
import type { SchemeAssignment } from './scheme-assignments.js';

type Command = 'quantize' | 'ablate' | 'validate' | 'inspect' | 'bench' | 'tune';
type Option = keyof (QuantizeOptions & ValidateOptions & InspectOptions & BenchOptions);

/** What a run is about, as far as that decides which flags have an effect. */
export interface FlagContext {
  /** Absent where the only sample is made up. */
  preparation?: InputPreparation;
  protocol: Protocol;
  hasCalibrationData: boolean;
  targetsCpu?: boolean;
  needsFixedShapes?: boolean;
}

/** A condition for a flag to have an effect. */
interface Need {
  holds(setting: FlagContext): boolean;
  otherwise: string;
}

const PICTURES: Need = {
  holds: ({ preparation }) => Boolean(preparation?.preprocessing),
  otherwise: 'the samples are not pictures',
};
/** It sizes a made-up picture too. */
const ANY_PICTURES: Need = { ...PICTURES, holds: (setting) => !setting.preparation || PICTURES.holds(setting) };
const TEXT: Need = {
  holds: ({ preparation, protocol }) =>
    Boolean(preparation && (preparation.tokenizer ?? protocol.generateContinuations)),
  otherwise: 'no text is read or written',
};
const RECORDINGS: Need = {
  holds: ({ preparation }) => Boolean(preparation?.sound),
  otherwise: 'the samples are not recordings',
};
const OPEN_MEANING: Need = {
  holds: ({ protocol }) => !protocol.createMetricSink,
  otherwise: "this model's answers follow from how it is called",
};
const CALIBRATION: Need = {
  holds: ({ hasCalibrationData: calibrates }) => calibrates,
  otherwise: 'there is no --calib',
};

const QUANTIZING: Command[] = ['quantize', 'ablate'];
const ON_SAMPLES: Command[] = [...QUANTIZING, 'validate'];
const ALL: Command[] = [...ON_SAMPLES, 'inspect', 'bench'];

/**
 * What each option applies to: its commands, and what it needs to have an effect.
 * A scheme adds the options that it `ignores`.
 */
const OPTIONS: Record<Option, [commands: Command[], need?: Need]> = {
  onProgress: [[...ALL, 'tune']],
  onWarning: [[...ALL, 'tune']],
  onLog: [[...ALL, 'tune']],
  signal: [[...ALL, 'tune']],
  inputs: [ALL],
  size: [ALL, ANY_PICTURES],
  preset: [ON_SAMPLES, PICTURES],
  resize: [ON_SAMPLES, PICTURES],
  cropFraction: [ON_SAMPLES, PICTURES],
  filter: [ON_SAMPLES, PICTURES],
  fill: [ON_SAMPLES, PICTURES],
  mean: [ON_SAMPLES, PICTURES],
  std: [ON_SAMPLES, PICTURES],
  bgr: [ON_SAMPLES, PICTURES],
  tokenizer: [ON_SAMPLES, TEXT],
  textField: [
    ON_SAMPLES,
    {
      holds: ({ preparation }) => /field|column/.test(preparation?.textsFrom ?? ''),
      otherwise: 'the samples have no fields',
    },
  ],
  sampleRate: [ON_SAMPLES, RECORDINGS],
  classes: [ON_SAMPLES, OPEN_MEANING],
  task: [[...ON_SAMPLES, 'inspect'], OPEN_MEANING],
  samples: [ON_SAMPLES, CALIBRATION],
  report: [ON_SAMPLES],
  minSqnr: [ON_SAMPLES],
  minAgreement: [ON_SAMPLES],
  calib: [QUANTIZING],
  eval: [QUANTIZING],
  target: [QUANTIZING],
  precision: [QUANTIZING],
  effort: [QUANTIZING],
  method: [QUANTIZING],
  placement: [QUANTIZING],
  activationType: [QUANTIZING],
  activations: [QUANTIZING],
  perTensor: [QUANTIZING],
  exclude: [QUANTIZING],
  excludeOp: [QUANTIZING],
  skipRewrite: [QUANTIZING],
  externalData: [QUANTIZING],
  minRuntime: [['quantize']],
  maxSize: [['quantize']],
  overwrite: [['quantize']],
  output: [[...QUANTIZING, 'tune']],
  device: [QUANTIZING, { holds: ({ targetsCpu: onCpu }) => onCpu !== false, otherwise: 'the target is no CPU' }],
  inputType: [['quantize']],
  data: [['validate']],
  labels: [['validate'], OPEN_MEANING],
  minCosine: [['validate']],
  shapes: [
    ['inspect', 'bench', 'quantize'],
    { holds: ({ needsFixedShapes: fixesSizes }) => fixesSizes !== false, otherwise: 'only an NPU needs fixed sizes' },
  ],
  provider: [['validate', 'inspect', 'bench']],
  dtypes: [['quantize']],
  profile: [['inspect']],
  threads: [['bench']],
  warmup: [['bench']],
  runs: [['bench']],
};

const givenIn = (options: object | undefined): string[] =>
  Object.entries(options ?? {}).flatMap(([name, value]) => (value === undefined ? [] : name));

/** The known name that a misspelled one most likely stands for. One that starts the other wins, as `calib` does for `calibration`. */
function suggestOption(name: string, known: readonly string[]): string {
  const normalize = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const [wanted, ...candidates] = [name, ...known].map(normalize);
  const prefixed = candidates.filter((candidate) => wanted.startsWith(candidate) || candidate.startsWith(wanted));
  return known[candidates.indexOf(closest(wanted, prefixed.length ? prefixed : candidates))];
}

/** Throws on an option that the command does not take, since a misspelled minimum would otherwise gate nothing. */
function checkOptionNames(command: Command, options: unknown): void {
  if (options !== undefined && options !== null && (typeof options !== 'object' || Array.isArray(options)))
    throw new KenosisError('invalid-option', `The options of ${command} must be an object.`);
  const commandsOf = new Map(Object.entries(OPTIONS).map(([name, [commands]]) => [name, commands]));
  const known = [...commandsOf].flatMap(([name, commands]) => (commands.includes(command) ? name : []));
  const unknown = givenIn(options ?? undefined).find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const others = commandsOf.get(unknown);
  const remedy = others
    ? `It belongs to ${others.join(', ')}. Leave it out.`
    : `Did you mean "${suggestOption(unknown, known)}"?`;
  throw new KenosisError('invalid-option', `${command} has no option "${unknown}". ${remedy}`);
}

/** Checks the names and the values of a command's options. */
export function startJob(
  command: Command,
  options: (JobOptions & Pick<QuantizeOptions, 'skipRewrite'>) | undefined,
  ...needed: string[]
): Job {
  checkOptionNames(command, options);
  checkOptions(options, ...needed);
  checkRewriteNames(options?.skipRewrite);
  return new Job(options);
}

/** A harmless flag is never refused, so that one command line can serve many models. */
export function warnAboutIneffectiveFlags(options: object, setting: FlagContext, job: Job): void {
  for (const [name, [, need]] of Object.entries(OPTIONS))
    if (need && givenIn(options).includes(name) && !need.holds(setting))
      job.warn(`${toFlagName(name)} has no effect, since ${need.otherwise}.`);
}

/** The same for the flags that the chosen formats have no use for. */
export function warnAboutFlagsIgnoredBySchemes(lineup: SchemeAssignment, { options, settings, job }: RunContext): void {
  for (const { scheme, parts } of lineup) {
    const names = parts.map(({ file }) => file.name).join(' and ');
    for (const option of scheme.ignoredOptions(settings).filter((name) => options[name]))
      job.warn(`${toFlagName(option)} has no effect on the ${scheme.name} of ${names}.`);
  }
}

/** Nobody asks for one answer in a hundred to agree. */
export function normalizeMinAgreement<Options extends { minAgreement?: number }>(options: Options, job: Job): Options {
  const { minAgreement: given } = options;
  if (!given || given > 1) return options;
  const minAgreement = Number((100 * given).toPrecision(12));
  job.warn(`--min-agreement ${given} is read as a fraction: ${minAgreement} %.`);
  return { ...options, minAgreement };
}
