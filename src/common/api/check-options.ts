import { KenosisError } from '../errors.js';
import { CHOICES } from './choices.js';

type Rule = [holds: (value: unknown) => boolean, wanted: string];

const isNumber = (value: unknown): value is number => typeof value === 'number' && Number.isFinite(value);
const within =
  (low: number, high: number) =>
  (value: unknown): boolean =>
    isNumber(value) && value >= low && value <= high;
const whole =
  (low: number, high = Number.MAX_SAFE_INTEGER) =>
  (value: unknown): boolean =>
    Number.isInteger(value) && within(low, high)(value);
const listOf =
  (holds: Rule[0], lengths?: number[]) =>
  (value: unknown): boolean =>
    Array.isArray(value) && value.every(holds) && (!lengths || lengths.includes(value.length));
const recordOf =
  (holds: Rule[0]) =>
  (value: unknown): boolean =>
    typeof value === 'object' && value !== null && Object.values(value).every(holds);
const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
const isSource = (value: unknown): boolean =>
  isText(value) || (value instanceof Object && (Symbol.asyncIterator in value || Symbol.iterator in value));

const UNITS = new Map([
  ...['', 'k', 'm', 'g'].flatMap((prefix, power): [string, number][] => [
    [prefix, 1000 ** power],
    [`${prefix}b`, 1000 ** power],
    [`${prefix}ib`, 1024 ** power],
  ]),
]);

/** In bytes, or NaN where it is no size. */
export function parseSizeLimit(size: unknown, sourceBytes: number): number {
  const [, amount, unit = ''] = /^(\d*\.?\d+) ?(%|[a-z]*)$/.exec(String(size).toLowerCase()) ?? [];
  return Math.floor(Number(amount) * (unit === '%' ? sourceBytes / 100 : (UNITS.get(unit) ?? Number.NaN)));
}

const MAX_SIDE = 16384;
const SOURCE: Rule = [isSource, 'a folder, an archive, a list of paths, a glob, or an iterable of inputs'];
const PATH: Rule = [isText, 'a path'];
const COUNT: Rule = [whole(1), 'a whole number, 1 or more'];
const SWITCH: Rule = [(value) => typeof value === 'boolean', 'true or false'];

const RULES: Record<string, Rule> = {
  ...Object.fromEntries(
    Object.entries(CHOICES).map(([name, values]): [string, Rule] => [
      name,
      [(value) => values.some((v) => v === value), `one of ${values.join(', ')}`],
    ]),
  ),
  calib: [
    isSource,
    'a folder of images, a text file or other samples, or --precision weights, which needs none and only makes the file smaller',
  ],
  eval: SOURCE,
  data: SOURCE,
  output: PATH,
  report: PATH,
  labels: PATH,
  classes: PATH,
  tokenizer: PATH,
  device: PATH,
  samples: COUNT,
  runs: COUNT,
  sampleRate: [whole(2000, 192000), 'a rate in Hz from 2000 to 192000, as in 16000'],
  warmup: [whole(0), 'a whole number, 0 or more'],
  threads: [whole(1, 1024), 'a whole number from 1 to 1024'],
  size: [listOf(whole(1, MAX_SIDE), [2]), `a height and a width from 1 to ${MAX_SIDE}, as in 224x224`],
  cropFraction: [within(0.1, 1), 'a number from 0.1 to 1'],
  mean: [listOf(isNumber, [1, 3]), 'one number or three, as in 0.485,0.456,0.406'],
  std: [
    listOf((value) => isNumber(value) && value > 0, [1, 3]),
    'one positive number or three, as in 0.229,0.224,0.225',
  ],
  fill: [listOf(whole(0, 255), [1, 3]), 'one level of 0..255 or three, as in 114'],
  bgr: SWITCH,
  overwrite: SWITCH,
  perTensor: SWITCH,
  inputs: [
    recordOf((value) => [value].flat().length > 0 && [value].flat().every(isNumber)),
    'numbers for each name, as in scale=1,1',
  ],
  shapes: [recordOf(listOf(whole(1))), 'whole sizes for each name, as in x=1x3x48x320'],
  textField: [listOf(isText, [1, 2]), 'the name of one field, or of two for a pair'],
  dtypes: [
    (value) => listOf((name) => CHOICES.dtype.some((own) => own === name))(value) && String(value) !== '',
    `some of ${CHOICES.dtype}`,
  ],
  exclude: [listOf(isText), 'a list of node names or globs'],
  excludeOp: [listOf(isText), 'a list of operator types'],
  skipRewrite: [listOf(isText), 'a list of the names of rewrites'],
  maxSize: [
    (value) => parseSizeLimit(value, 1e9) >= 1000,
    'a size with its unit, as in 90MB, or a share of the source, as in 21%',
  ],
  minRuntime: [
    (value) => typeof value === 'string' && /^1\.\d+(\.\d+)?$/.test(value),
    'a version of ONNX Runtime, as in 1.21',
  ],
  minSqnr: [within(-99, 99), 'a number of decibels up to 99'],
  minAgreement: [within(0, 100), 'a percentage from 0 to 100'],
  minCosine: [within(-1, 1), 'a number from -1 to 1'],
};

export function toFlagName(option: string): string {
  const name = option === 'inputs' || option === 'shapes' ? option.slice(0, -1) : option;
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** The one check of option values, for the library and the command line alike. */
export function checkOptions(options: object | undefined, ...needed: string[]): void {
  const given = new Map(Object.entries(options ?? {}).filter(([, value]) => value !== undefined));
  for (const [name, [holds, wanted]] of Object.entries(RULES)) {
    if (given.has(name) ? holds(given.get(name)) : !needed.includes(name)) continue;
    const problem =
      typeof given.get(name) === 'string'
        ? `cannot be "${given.get(name)}"`
        : given.has(name)
          ? 'has a bad value'
          : 'is missing';
    throw new KenosisError('invalid-option', `${toFlagName(name)} ${problem}. Give ${wanted}.`);
  }
}
