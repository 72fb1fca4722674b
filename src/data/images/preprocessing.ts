import { type Choice, DEFAULTS } from '../../common/api/choices.js';
import type { Preprocessing, PreprocessingOrigins } from '../../common/api/measures.js';
import type { PreprocessingOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import type { Value } from '../../ir/graph/node.js';
import { CLIP_NORMALIZATION, IMAGENET_NORMALIZATION, type ModelConfig } from '../configs/fields.js';
import { describeInput } from '../inputs.js';

type Preset = Required<Omit<Preprocessing, 'size' | 'layout' | 'channels' | 'fill'>>;

/** Values from one place other than the flags. */
interface Source {
  from: string;
  preprocessing?: ModelConfig['preprocessing'];
}

export const PREPROCESSING_ORIGINS = {
  flags: 'flags',
  input: "the model's input",
  default: `the default, --preset ${DEFAULTS.preset}`,
};

const CENTRED = { resize: 'crop', cropFraction: 0.875, filter: 'bilinear', bgr: false } as const;

export const PRESETS: Record<Choice<'preset'>, Preset> = {
  imagenet: { ...CENTRED, ...IMAGENET_NORMALIZATION },
  inception: { ...CENTRED, mean: [0.5], std: [0.5] },
  'efficientnet-lite': { ...CENTRED, mean: [127 / 255], std: [128 / 255] },
  caffe: { ...CENTRED, bgr: true, mean: [103.939 / 255, 116.779 / 255, 123.68 / 255], std: [1 / 255] },
  yolo: { ...CENTRED, resize: 'letterbox', mean: [0], std: [1] },
  clip: { ...CENTRED, ...CLIP_NORMALIZATION, cropFraction: 1, filter: 'bicubic' },
};

const RAW_PIXELS = { mean: [0], std: [1 / 255] };

/** A model may cast and normalize its pixels before its first Conv. */
const ON_PIXELS = /^(Cast|Identity|Add|Sub|Mul|Div|Pad|Resize)$/;
const MOST_STEPS = 6;

function channelsWanted(x: Value, steps: number): number | undefined {
  for (const node of steps ? x.consumers : []) {
    const weight = node.type === 'Conv' ? node.inputs[1] : undefined;
    const channels =
      weight?.constant?.dims[1] ?? (ON_PIXELS.test(node.type) ? channelsWanted(node.output, steps - 1) : undefined);
    if (channels) return channels;
  }
  return undefined;
}

/**
 * Where the channels and the two sizes are, counted from the end since the batch axis is optional. `recorded` is the count
 * of channels in a quantized model's record, whose rewritten first layer may no longer show it.
 */
export function findImageAxes(
  input: Value,
  recorded?: number,
): { layout: Preprocessing['layout']; channels: number; sizeAt: number } | undefined {
  const dims = input.declared?.dims ?? [null, null, null, null];
  if (dims.length !== 3 && dims.length !== 4) return undefined;
  const first = dims.at(-3);
  const last = dims.at(-1);
  if (first === 1 || first === 3) return { layout: 'NCHW', channels: first, sizeAt: -2 };
  if (last === 1 || last === 3) return { layout: 'NHWC', channels: last, sizeAt: -3 };
  if (typeof first === 'number') return undefined;
  const channels = recorded ?? channelsWanted(input, MOST_STEPS);
  return channels === 1 || channels === 3 ? { layout: 'NCHW', channels, sizeAt: -2 } : undefined;
}

export function resolveSize(input: Value, sizeAt: number, asked: [number, number] | undefined): [number, number] {
  const [height, width] = [sizeAt, sizeAt + 1].map((at, index) => {
    const declared = input.declared?.dims?.at(at);
    const size = asked?.[index] ?? declared;
    if (typeof size !== 'number') {
      throw new KenosisError('invalid-option', `Input ${describeInput(input)} has no fixed size. Pass --size HxW.`);
    }
    if (typeof declared === 'number' && declared !== size) {
      const problem = `--size ${asked?.join('x')} does not fit input ${describeInput(input)}`;
      throw new KenosisError('invalid-option', `${problem}. Give its own size, or leave --size out.`);
    }
    return size;
  });
  return [height, width];
}

export function broadcastToChannels(values: number[], channels: number): number[] {
  if (values.length === channels) return values;
  const average = sum(values) / values.length;
  return new Array<number>(channels).fill(values.length > 1 ? Number(average.toPrecision(8)) : average);
}

function checkNormalization(input: Value, options: PreprocessingOptions, channels: number, integer: boolean): void {
  for (const flag of ['mean', 'std'] as const) {
    const given = options[flag];
    if (given && integer && given.some((value) => value !== RAW_PIXELS[flag][0])) {
      throw new KenosisError('invalid-option', `Input ${describeInput(input)} takes raw pixels. Leave --${flag} out.`);
    }
    if (given && given.length !== channels && new Set(given).size > 1) {
      const problem = `--${flag} has ${given.length} values, and input ${describeInput(input)} has ${channels} channel(s)`;
      throw new KenosisError('invalid-option', `${problem}. Give one value, or one for each channel.`);
    }
  }
}

/** Field by field: the flags, then a preset that was asked for, then what is stated, then the default preset. */
export function resolvePreprocessing(
  input: Value,
  options: PreprocessingOptions,
  stated?: Source,
): { preprocessing: Preprocessing; preprocessingFrom: PreprocessingOrigins } {
  const axes = findImageAxes(input);
  if (!axes) {
    const problem = `Input ${describeInput(input)} does not take pictures of 1 or 3 channels`;
    throw new KenosisError('invalid-data', `${problem}. Give the samples as .npy or .npz files.`);
  }
  const { layout, channels, sizeAt } = axes;
  const integer = !input.declared?.type?.startsWith('float');
  checkNormalization(input, options, channels, integer);
  const places: (Source | false | undefined)[] = [
    { from: PREPROCESSING_ORIGINS.flags, preprocessing: options },
    integer && { from: PREPROCESSING_ORIGINS.input, preprocessing: RAW_PIXELS },
    options.preset && { from: `--preset ${options.preset}`, preprocessing: PRESETS[options.preset] },
    stated,
  ];
  const placeOf = (field: keyof PreprocessingOrigins | 'fill'): Source | undefined =>
    places.find((place) => place && place.preprocessing?.[field] !== undefined) || undefined;
  const valueFor = <Field extends keyof Preset>(
    field: Field,
  ): NonNullable<NonNullable<Source['preprocessing']>[Field]> | Preset[Field] =>
    placeOf(field)?.preprocessing?.[field] ?? PRESETS[DEFAULTS.preset][field];
  const originOf = (field: keyof PreprocessingOrigins): string => placeOf(field)?.from ?? PREPROCESSING_ORIGINS.default;
  const fill = placeOf('fill')?.preprocessing?.fill;
  // The model's own sizes win over those that are stated, which may be for another export.
  const fixed = [sizeAt, sizeAt + 1].map((at) => sizeOfAxis(input, at));
  const likely = stated?.preprocessing?.size;
  const size = resolveSize(input, sizeAt, options.size ?? (likely && [fixed[0] ?? likely[0], fixed[1] ?? likely[1]]));
  return {
    preprocessing: {
      size,
      layout,
      channels,
      resize: valueFor('resize'),
      cropFraction: valueFor('cropFraction'),
      filter: valueFor('filter'),
      ...(fill && { fill }),
      mean: broadcastToChannels(valueFor('mean'), channels),
      std: broadcastToChannels(valueFor('std'), channels),
      bgr: valueFor('bgr'),
    },
    preprocessingFrom: {
      size: fixed.includes(undefined) ? originOf('size') : PREPROCESSING_ORIGINS.input,
      resize: originOf('resize'),
      cropFraction: originOf('cropFraction'),
      filter: originOf('filter'),
      mean: originOf('mean'),
      std: originOf('std'),
      bgr: originOf('bgr'),
    },
  };
}

function sizeOfAxis({ declared }: Value, axis: number): number | undefined {
  const size = declared?.dims?.at(axis);
  return typeof size === 'number' ? size : undefined;
}

/** Whether it takes a batch of pictures. */
export const isImageInput = (input: Value): boolean =>
  input.declared?.dims?.length === 4 && findImageAxes(input) !== undefined;
