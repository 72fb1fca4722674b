import { closest } from 'fastest-levenshtein';
import { checkOptions } from '../api/check-options.js';
import type { BenchOptions, InspectOptions, QuantizeOptions, ValidateOptions } from '../api/options.js';
import { checkRewriteNames } from '../formats/rewrites.js';
import { Job, type JobOptions } from '../support/job.js';

const JOB = ['onProgress', 'onWarning', 'onLog', 'signal'] as const;
const SHAPES = [...JOB, 'size', 'shapes', 'inputs'] as const;
const PREPROCESSING = ['preset', 'size', 'resize', 'cropFraction', 'filter', 'fill', 'mean', 'std', 'bgr'] as const;
const DATA = [
  ...JOB,
  ...PREPROCESSING,
  'inputs',
  'tokenizer',
  'sampleRate',
  'classes',
  'samples',
  'task',
  'report',
  'minSqnr',
  'minAgreement',
] as const;
const METHOD = [
  'target',
  'precision',
  'effort',
  'method',
  'placement',
  'activationType',
  'activations',
  'perTensor',
] as const;

const KNOWN = {
  quantize: [
    ...DATA,
    ...METHOD,
    'calib',
    'eval',
    'exclude',
    'excludeOp',
    'skipRewrite',
    'externalData',
    'maxSize',
    'output',
  ] satisfies (keyof QuantizeOptions)[],
  validate: [...DATA, 'data', 'labels', 'minCosine'] satisfies (keyof ValidateOptions)[],
  inspect: [...SHAPES, 'profile', 'task'] satisfies (keyof InspectOptions)[],
  bench: [...SHAPES, 'threads', 'warmup', 'runs'] satisfies (keyof BenchOptions)[],
};

/** Checks a command's options, and warns of those that it will not use. */
export function startJob(
  command: keyof typeof KNOWN,
  options: (JobOptions & Pick<QuantizeOptions, 'skipRewrite'>) | undefined,
  ...needed: string[]
): Job {
  checkOptions(options, ...needed);
  checkRewriteNames(options?.skipRewrite);
  const job = new Job(options);
  const known: string[] = KNOWN[command];
  const lowerCase = known.map((name) => name.toLowerCase());
  for (const [name, value] of Object.entries(options ?? {})) {
    if (value === undefined || known.includes(name)) continue;
    const nearest = known[lowerCase.indexOf(closest(name.toLowerCase(), lowerCase))];
    job.warn(`The option "${name}" is unknown here, and has no effect. The nearest is "${nearest}".`);
  }
  return job;
}

/** Nobody asks for one answer in a hundred to agree. */
export function withAgreementInPercent<Options extends { minAgreement?: number }>(options: Options, job: Job): Options {
  const { minAgreement: given } = options;
  if (!given || given > 1) return options;
  const minAgreement = Number((100 * given).toPrecision(12));
  job.warn(`--min-agreement ${given} is read as a fraction: ${minAgreement} %.`);
  return { ...options, minAgreement };
}
