/** Validates option values, for the library and the command line alike. */

import { z } from 'zod';
import { KenosisError } from '../errors.js';
import { CHOICES, toFlagName } from './choices.js';

/** What an option accepts. */
interface Rule {
  /** Its values that are plain data, which a YAML or JSON config can hold. */
  schema?: z.ZodType;
  /** Whether it accepts a value that only code can pass, such as a function. */
  acceptsFromCode?: (value: unknown) => boolean;
  /** The phrase that follows "Give" in the error for any other value. */
  expected: string;
  /** Whether its strings are paths. A config's paths count from its folder, and no path is stored in a model. */
  holdsPaths?: boolean;
}

const isFunction = (value: unknown): boolean => typeof value === 'function';
const isObject = (value: unknown): boolean => value instanceof Object;
const isIterable = (value: unknown): boolean =>
  value instanceof Object && (Symbol.asyncIterator in value || Symbol.iterator in value);

const TEXT = z.string().min(1);
const oneOrThree = (item: z.ZodType): z.ZodType => z.union([z.array(item).length(1), z.array(item).length(3)]);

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

const DATA_SOURCE: Rule = {
  schema: z.union([TEXT, z.array(TEXT)]),
  acceptsFromCode: (value) => isIterable(value) || isFunction(value),
  expected: 'a folder, an archive, a list of paths, a glob, or an iterable of inputs',
  holdsPaths: true,
};
const PATH: Rule = { schema: TEXT, expected: 'a path', holdsPaths: true };
const POSITIVE_INTEGER: Rule = { schema: z.int().min(1), expected: 'a whole number, 1 or more' };
const BOOLEAN: Rule = { schema: z.boolean(), expected: 'true or false' };

/** The rules of the options that take one of a fixed list of names. */
const CHOICE_RULES = Object.fromEntries(
  Object.entries(CHOICES).map(([name, values]): [string, Rule] => [
    name,
    { schema: z.enum(values), expected: `one of ${values.join(', ')}` },
  ]),
);

/** The rule of each option, by the option's name. options.ts says what each option does. */
export const OPTION_RULES: Readonly<Record<string, Rule>> = {
  ...CHOICE_RULES,
  calib: {
    ...DATA_SOURCE,
    expected:
      'a folder of images, a text file or other samples, or --precision weights, which needs none and only makes the file smaller',
  },
  eval: DATA_SOURCE,
  data: DATA_SOURCE,
  config: PATH,
  output: PATH,
  report: PATH,
  savePlan: PATH,
  plan: { ...PATH, acceptsFromCode: isObject, expected: 'the path of a plan file, or a plan' },
  labels: PATH,
  classes: PATH,
  tokenizer: PATH,
  device: { ...PATH, acceptsFromCode: isObject },
  samples: POSITIVE_INTEGER,
  runs: POSITIVE_INTEGER,
  batch: POSITIVE_INTEGER,
  sampleRate: { schema: z.int().min(2000).max(192000), expected: 'a rate in Hz from 2000 to 192000, as in 16000' },
  warmup: { schema: z.int().min(0), expected: 'a whole number, 0 or more' },
  threads: { schema: z.int().min(1).max(1024), expected: 'a whole number from 1 to 1024' },
  size: {
    schema: z.array(z.int().min(1).max(MAX_IMAGE_SIDE)).length(2),
    expected: `a height and a width from 1 to ${MAX_IMAGE_SIDE}, as in 224x224`,
  },
  cropFraction: { schema: z.number().min(0.1).max(1), expected: 'a number from 0.1 to 1' },
  mean: { schema: oneOrThree(z.number()), expected: 'one number or three, as in 0.485,0.456,0.406' },
  std: { schema: oneOrThree(z.number().positive()), expected: 'one positive number or three, as in 0.229,0.224,0.225' },
  fill: { schema: oneOrThree(z.int().min(0).max(255)), expected: 'one level of 0..255 or three, as in 114' },
  bgr: BOOLEAN,
  externalData: BOOLEAN,
  overwrite: BOOLEAN,
  perTensor: BOOLEAN,
  profile: BOOLEAN,
  skipPadding: BOOLEAN,
  inputs: {
    schema: z.record(z.string(), z.union([z.number(), z.array(z.number()).min(1)])),
    expected: 'numbers for each name, as in scale=1,1',
  },
  shapes: {
    schema: z.record(z.string(), z.array(z.int().min(1))),
    expected: 'whole sizes for each name, as in x=1x3x48x320',
  },
  textField: { schema: z.array(TEXT).min(1).max(2), expected: 'the name of one field, or of two for a pair' },
  dtypes: { schema: z.array(z.enum(CHOICES.dtype)).min(1), expected: `some of ${CHOICES.dtype}` },
  exclude: { schema: z.array(TEXT), expected: 'a list of node names or globs' },
  excludeOp: { schema: z.array(TEXT), expected: 'a list of operator types' },
  layers: { schema: z.array(TEXT), expected: 'a list of globs with their schemes, as in "*head*=fp32"' },
  skipRewrite: { schema: z.array(TEXT), expected: 'a list of the names of rewrites' },
  maxSize: {
    schema: z
      .union([z.number(), TEXT])
      .refine((size) => parseSizeLimit(size, NOMINAL_SOURCE_BYTES) >= MIN_SIZE_LIMIT_BYTES),
    expected: 'a size with its unit, as in 90MB, or a share of the source, as in 21%',
  },
  minRuntime: { schema: z.string().regex(/^1\.\d+(\.\d+)?$/), expected: 'a version of ONNX Runtime, as in "1.21"' },
  minSqnr: { schema: z.number().min(-99).max(99), expected: 'a number of decibels up to 99' },
  minAgreement: { schema: z.number().min(0).max(100), expected: 'a percentage from 0 to 100' },
  minCosine: { schema: z.number().min(-1).max(1), expected: 'a number from -1 to 1' },
  maxAccuracyDrop: { schema: z.number().min(0), expected: 'a number of points, 0 or more' },
  metric: { acceptsFromCode: isFunction, expected: 'a function, in a config that is an ES module' },
};

function describeProblem(value: unknown): string {
  if (value === undefined) return 'is missing';
  return typeof value === 'string' ? `cannot be "${value}"` : 'has a bad value';
}

/** Returns why an option cannot have a value and what to give instead, in words that follow its name, or undefined if it can. */
export function findValueProblem(name: string, value: unknown): string | undefined {
  if (!Object.hasOwn(OPTION_RULES, name)) return undefined;
  const { schema, acceptsFromCode, expected } = OPTION_RULES[name];
  const isValid = acceptsFromCode?.(value) || schema?.safeParse(value).success;
  return isValid ? undefined : `${describeProblem(value)}. Give ${expected}.`;
}

/**
 * Checks each option that has a rule. Unknown option names are ignored.
 *
 * @throws KenosisError `invalid-option` for the first bad value, or for a missing one of `requiredNames`.
 */
export function checkOptions(options: object | undefined, ...requiredNames: string[]): void {
  const values = new Map(Object.entries(options ?? {}));
  for (const name of Object.keys(OPTION_RULES)) {
    const value = values.get(name);
    const problem = value === undefined && !requiredNames.includes(name) ? undefined : findValueProblem(name, value);
    if (problem) throw new KenosisError('invalid-option', `${toFlagName(name)} ${problem}`);
  }
}

/** Returns the options whose value is not undefined. */
export function omitUnset<Options extends object>(options: Options | undefined): Partial<Options> {
  const setOptions: Partial<Options> = { ...options };
  for (const name in setOptions) if (setOptions[name] === undefined) delete setOptions[name];
  return setOptions;
}
