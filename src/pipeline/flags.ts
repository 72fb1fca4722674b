import { closest } from 'fastest-levenshtein';
import { checkOptions, flagOf } from '../api/check-options.js';
import type { BenchOptions, InspectOptions, QuantizeOptions, ValidateOptions } from '../api/options.js';
import type { Preparation } from '../api/results.js';
import { checkRewriteNames } from '../formats/rewrites.js';
import type { Run } from '../prepare/run.js';
import type { Protocol } from '../protocols/protocol.js';
import { Job, type JobOptions } from '../support/job.js';
import type { Lineup } from './lineups.js';

type Command = 'quantize' | 'validate' | 'inspect' | 'bench' | 'tune';
type Option = keyof (QuantizeOptions & ValidateOptions & InspectOptions & BenchOptions);

/** What a run is about, as far as that decides which flags have an effect. */
export interface Setting {
  /** Absent where the only sample is made up. */
  preparation?: Preparation;
  protocol: Protocol;
  calibrates: boolean;
  onCpu?: boolean;
  fixesSizes?: boolean;
}

/** A condition for a flag to have an effect. */
interface Need {
  holds(setting: Setting): boolean;
  otherwise: string;
}

const PICTURES: Need = {
  holds: ({ preparation }) => Boolean(preparation?.preprocessing),
  otherwise: 'the samples are not pictures',
};
/** It sizes a made-up picture too. */
const ANY_PICTURES: Need = { ...PICTURES, holds: (setting) => !setting.preparation || PICTURES.holds(setting) };
const TEXT: Need = {
  holds: ({ preparation, protocol }) => Boolean(preparation && (preparation.tokenizer ?? protocol.continuations)),
  otherwise: 'no text is read or written',
};
const RECORDINGS: Need = {
  holds: ({ preparation }) => Boolean(preparation?.sound),
  otherwise: 'the samples are not recordings',
};
const OPEN_MEANING: Need = {
  holds: ({ protocol }) => !protocol.newTally,
  otherwise: "this model's answers follow from how it is called",
};
const CALIBRATION: Need = { holds: ({ calibrates }) => calibrates, otherwise: 'there is no --calib' };

const ALL: Command[] = ['quantize', 'validate', 'inspect', 'bench'];
const ON_SAMPLES: Command[] = ['quantize', 'validate'];

/**
 * What each option applies to: its commands, and what it needs to have an effect. `ablate` takes those of `quantize`.
 * A format adds the options that it `ignores`.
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
  calib: [['quantize']],
  eval: [['quantize']],
  target: [['quantize']],
  precision: [['quantize']],
  effort: [['quantize']],
  method: [['quantize']],
  placement: [['quantize']],
  activationType: [['quantize']],
  activations: [['quantize']],
  perTensor: [['quantize']],
  exclude: [['quantize']],
  excludeOp: [['quantize']],
  skipRewrite: [['quantize']],
  externalData: [['quantize']],
  minRuntime: [['quantize']],
  maxSize: [['quantize']],
  output: [['quantize', 'tune']],
  overwrite: [['quantize']],
  device: [['quantize'], { holds: ({ onCpu }) => onCpu !== false, otherwise: 'the target is no CPU' }],
  inputType: [['quantize']],
  data: [['validate']],
  labels: [['validate'], OPEN_MEANING],
  minCosine: [['validate']],
  shapes: [
    ['inspect', 'bench', 'quantize'],
    { holds: ({ fixesSizes }) => fixesSizes !== false, otherwise: 'only an NPU needs fixed sizes' },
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

/** Checks a command's options, and warns of those that it does not know. */
export function startJob(
  command: Command,
  options: (JobOptions & Pick<QuantizeOptions, 'skipRewrite'>) | undefined,
  ...needed: string[]
): Job {
  checkOptions(options, ...needed);
  checkRewriteNames(options?.skipRewrite);
  const job = new Job(options);
  const known = Object.entries(OPTIONS).flatMap(([name, [commands]]) => (commands.includes(command) ? name : []));
  const lowerCase = known.map((name) => name.toLowerCase());
  for (const name of givenIn(options).filter((own) => !known.includes(own))) {
    const nearest = known[lowerCase.indexOf(closest(name.toLowerCase(), lowerCase))];
    job.warn(`The option "${name}" is unknown here, and has no effect. The nearest is "${nearest}".`);
  }
  return job;
}

/** A harmless flag is never refused, so that one command line can serve many models. */
export function warnOfIdleFlags(options: object, setting: Setting, job: Job): void {
  for (const [name, [, need]] of Object.entries(OPTIONS))
    if (need && givenIn(options).includes(name) && !need.holds(setting))
      job.warn(`${flagOf(name)} has no effect, since ${need.otherwise}.`);
}

/** The same for the flags that the chosen formats have no use for. */
export function warnOfIgnoredFlags(lineup: Lineup, { options, settings, job }: Run): void {
  for (const { format, parts } of lineup) {
    const names = parts.map(({ file }) => file.name).join(' and ');
    for (const option of format.ignores(settings).filter((name) => options[name]))
      job.warn(`${flagOf(option)} has no effect on the ${format.name} of ${names}.`);
  }
}

/** Nobody asks for one answer in a hundred to agree. */
export function withAgreementInPercent<Options extends { minAgreement?: number }>(options: Options, job: Job): Options {
  const { minAgreement: given } = options;
  if (!given || given > 1) return options;
  const minAgreement = Number((100 * given).toPrecision(12));
  job.warn(`--min-agreement ${given} is read as a fraction: ${minAgreement} %.`);
  return { ...options, minAgreement };
}
