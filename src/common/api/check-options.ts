/** Validates option values, for the library and the command line alike. */

import { KenosisError } from '../errors.js';
import { CHOICES } from './choices.js';

type Predicate = (value: unknown) => boolean;

/** An option's test, and the phrase that follows "Give" in the error for a value that fails it. */
type Rule = [isValid: Predicate, expected: string];

const isNumber = (value: unknown): value is number => typeof value === 'number' && Number.isFinite(value);
const isNonEmptyString: Predicate = (value) => typeof value === 'string' && value !== '';
/** Whether a value can name samples: a path or a glob, or an iterable such as a list of paths or of tensors. */
const isDataSource: Predicate = (value) =>
  isNonEmptyString(value) || (value instanceof Object && (Symbol.asyncIterator in value || Symbol.iterator in value));

function isNumberIn(min: number, max: number): Predicate {
  return (value) => isNumber(value) && value >= min && value <= max;
}

function isIntegerIn(min: number, max = Number.MAX_SAFE_INTEGER): Predicate {
  return (value) => Number.isInteger(value) && isNumberIn(min, max)(value);
}

function isOneOf(allowed: readonly unknown[]): Predicate {
  return (value) => allowed.includes(value);
}

function isListOf(isItem: Predicate, allowedLengths?: number[]): Predicate {
  return (value) =>
    Array.isArray(value) && value.every(isItem) && (!allowedLengths || allowedLengths.includes(value.length));
}

function isRecordOf(isItem: Predicate): Predicate {
  return (value) => typeof value === 'object' && value !== null && Object.values(value).every(isItem);
}

/** The bytes in each size unit, in lower case: "k" and "kb" are 1000, "kib" is 1024, and so on. */
const BYTES_PER_UNIT = new Map(
  ['', 'k', 'm', 'g'].flatMap((prefix, power): [string, number][] => [
    [prefix, 1000 ** power],
    [`${prefix}b`, 1000 ** power],
    [`${prefix}ib`, 1024 ** power],
  ]),
);

/** Converts a `--max-size` value, such as "90MB" or "21%" of `sourceBytes`, to bytes. Returns NaN if it is not a size. */
export function parseSizeLimit(size: unknown, sourceBytes: number): number {
  const [, amount, unit = ''] = /^(\d*\.?\d+) ?(%|[a-z]*)$/.exec(String(size).toLowerCase()) ?? [];
  const bytesPerUnit = unit === '%' ? sourceBytes / 100 : (BYTES_PER_UNIT.get(unit) ?? Number.NaN);
  return Math.floor(Number(amount) * bytesPerUnit);
}

/** The least `--max-size`. A smaller one is refused, since it is probably a number whose unit was forgotten. */
const MIN_SIZE_LIMIT_BYTES = 1000;
/** Stands in for the model's size when a percentage is validated, since no model has been read yet. */
const NOMINAL_SOURCE_BYTES = 1e9;
/** The largest height or width of `--size`, in pixels. */
const MAX_IMAGE_SIDE = 16384;

const DATA_SOURCE: Rule = [isDataSource, 'a folder, an archive, a list of paths, a glob, or an iterable of inputs'];
const PATH: Rule = [isNonEmptyString, 'a path'];
const POSITIVE_INTEGER: Rule = [isIntegerIn(1), 'a whole number, 1 or more'];
const BOOLEAN: Rule = [(value) => typeof value === 'boolean', 'true or false'];

/** The rules of the options that take one of a fixed list of names. */
const CHOICE_RULES = Object.fromEntries(
  Object.entries(CHOICES).map(([name, values]): [string, Rule] => [
    name,
    [isOneOf(values), `one of ${values.join(', ')}`],
  ]),
);

/** The rule of each option, by the option's name. options.ts says what each option does. */
const RULES: Record<string, Rule> = {
  ...CHOICE_RULES,
  calib: [
    isDataSource,
    'a folder of images, a text file or other samples, or --precision weights, which needs none and only makes the file smaller',
  ],
  eval: DATA_SOURCE,
  data: DATA_SOURCE,
  output: PATH,
  report: PATH,
  savePlan: PATH,
  plan: [(value) => isNonEmptyString(value) || value instanceof Object, 'the path of a plan file, or a plan'],
  labels: PATH,
  classes: PATH,
  tokenizer: PATH,
  device: PATH, // A JSON file of kernel timings from `kenosis tune`
  samples: POSITIVE_INTEGER,
  runs: POSITIVE_INTEGER,
  batch: POSITIVE_INTEGER,
  sampleRate: [isIntegerIn(2000, 192000), 'a rate in Hz from 2000 to 192000, as in 16000'],
  warmup: [isIntegerIn(0), 'a whole number, 0 or more'],
  threads: [isIntegerIn(1, 1024), 'a whole number from 1 to 1024'],
  size: [
    isListOf(isIntegerIn(1, MAX_IMAGE_SIDE), [2]),
    `a height and a width from 1 to ${MAX_IMAGE_SIDE}, as in 224x224`,
  ],
  cropFraction: [isNumberIn(0.1, 1), 'a number from 0.1 to 1'],
  mean: [isListOf(isNumber, [1, 3]), 'one number or three, as in 0.485,0.456,0.406'],
  std: [
    isListOf((value) => isNumber(value) && value > 0, [1, 3]),
    'one positive number or three, as in 0.229,0.224,0.225',
  ],
  fill: [isListOf(isIntegerIn(0, 255), [1, 3]), 'one level of 0..255 or three, as in 114'],
  bgr: BOOLEAN,
  overwrite: BOOLEAN,
  perTensor: BOOLEAN,
  skipPadding: BOOLEAN,
  inputs: [
    isRecordOf((value) => [value].flat().length > 0 && [value].flat().every(isNumber)),
    'numbers for each name, as in scale=1,1',
  ],
  shapes: [isRecordOf(isListOf(isIntegerIn(1))), 'whole sizes for each name, as in x=1x3x48x320'],
  textField: [isListOf(isNonEmptyString, [1, 2]), 'the name of one field, or of two for a pair'],
  dtypes: [(value) => isListOf(isOneOf(CHOICES.dtype))(value) && String(value) !== '', `some of ${CHOICES.dtype}`],
  exclude: [isListOf(isNonEmptyString), 'a list of node names or globs'],
  excludeOp: [isListOf(isNonEmptyString), 'a list of operator types'],
  layers: [isListOf(isNonEmptyString), 'a list of globs with their schemes, as in "*head*=fp32"'],
  skipRewrite: [isListOf(isNonEmptyString), 'a list of the names of rewrites'],
  maxSize: [
    (value) => parseSizeLimit(value, NOMINAL_SOURCE_BYTES) >= MIN_SIZE_LIMIT_BYTES,
    'a size with its unit, as in 90MB, or a share of the source, as in 21%',
  ],
  minRuntime: [
    (value) => typeof value === 'string' && /^1\.\d+(\.\d+)?$/.test(value),
    'a version of ONNX Runtime, as in 1.21',
  ],
  minSqnr: [isNumberIn(-99, 99), 'a number of decibels up to 99'],
  minAgreement: [isNumberIn(0, 100), 'a percentage from 0 to 100'],
  minCosine: [isNumberIn(-1, 1), 'a number from -1 to 1'],
};

/** Returns an option's command-line flag: `minSqnr` is `--min-sqnr`. The repeatable `--input`, `--shape` and `--layer` are singular. */
export function toFlagName(option: string): string {
  const name = ['inputs', 'shapes', 'layers'].includes(option) ? option.slice(0, -1) : option;
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

function describeProblem(value: unknown): string {
  if (value === undefined) return 'is missing';
  return typeof value === 'string' ? `cannot be "${value}"` : 'has a bad value';
}

/**
 * Checks each option that has a rule. Unknown option names are ignored.
 *
 * @throws KenosisError `invalid-option` for the first bad value, or for a missing one of `requiredNames`.
 */
export function checkOptions(options: object | undefined, ...requiredNames: string[]): void {
  const values = new Map(Object.entries(options ?? {}));
  for (const [name, [isValid, expected]] of Object.entries(RULES)) {
    const value = values.get(name);
    const isAccepted = value === undefined ? !requiredNames.includes(name) : isValid(value);
    if (!isAccepted)
      throw new KenosisError('invalid-option', `${toFlagName(name)} ${describeProblem(value)}. Give ${expected}.`);
  }
}
