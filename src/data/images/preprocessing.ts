/**
 * Resolves how images are resized and normalized for a model, from the flags, the presets, the model's config files and
 * the shape of its input. Means and standard deviations apply to pixels in 0..1. An input's `declared` shape is the one
 * in the ONNX file, where a dimension that is not a number is dynamic.
 */

import { type Choice, DEFAULTS } from '../../common/api/choices.js';
import type { Preprocessing, PreprocessingOrigins } from '../../common/api/measures.js';
import type { PreprocessingOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import type { Value } from '../../ir/graph/node.js';
import { CLIP_NORMALIZATION, IMAGENET_NORMALIZATION, type ModelConfig } from '../configs/fields.js';
import { describeInput } from '../inputs.js';

/** The preprocessing settings that do not depend on the input's shape. */
type Preset = Required<Omit<Preprocessing, 'size' | 'layout' | 'channels' | 'fill'>>;

/** Preprocessing settings, with a description of where they came from. */
interface PreprocessingSource {
  from: string;
  preprocessing?: ModelConfig['preprocessing'];
}

/** How the printed summary names a setting's origin, if that is not a config file. */
export const PREPROCESSING_ORIGINS = {
  flags: 'flags',
  input: "the model's input",
  default: `the default, --preset ${DEFAULTS.preset}`,
};

/** ImageNet's standard evaluation resize: scale the short side to 256, and keep the central 224 (87.5%). */
const CENTRE_CROP = { resize: 'crop', cropFraction: 0.875, filter: 'bilinear', bgr: false } as const;

/** The settings for each value of `--preset`. */
export const PRESETS: Record<Choice<'preset'>, Preset> = {
  imagenet: { ...CENTRE_CROP, ...IMAGENET_NORMALIZATION },
  inception: { ...CENTRE_CROP, mean: [0.5], std: [0.5] },
  'efficientnet-lite': { ...CENTRE_CROP, mean: [127 / 255], std: [128 / 255] },
  caffe: { ...CENTRE_CROP, bgr: true, mean: [103.939 / 255, 116.779 / 255, 123.68 / 255], std: [1 / 255] },
  yolo: { ...CENTRE_CROP, resize: 'letterbox', mean: [0], std: [1] },
  clip: { ...CENTRE_CROP, ...CLIP_NORMALIZATION, cropFraction: 1, filter: 'bicubic' },
};

/** The normalization that leaves pixels in 0..255. */
const RAW_PIXELS = { mean: [0], std: [1 / 255] };

/** Operators that keep the channel count, with which a model may prepare its pixels before its first Conv. */
const CHANNEL_PRESERVING_OPS = /^(Cast|Identity|Add|Sub|Mul|Div|Pad|Resize)$/;
/** The most nodes that are followed from an input in search of that Conv. */
const MAX_STEPS_TO_FIRST_CONV = 6;

/** Returns the number of input channels of the first Conv that reads `x`, if there is one within `maxSteps` nodes. */
function findFirstConvChannels(x: Value, maxSteps: number): number | undefined {
  for (const node of maxSteps ? x.consumers : []) {
    const weight = node.type === 'Conv' ? node.inputs[1] : undefined;
    const channels =
      weight?.constant?.dims[1] ??
      (CHANNEL_PRESERVING_OPS.test(node.type) ? findFirstConvChannels(node.output, maxSteps - 1) : undefined);
    if (channels) return channels;
  }
  return undefined;
}

/**
 * Returns the layout of an input that takes images of 1 or 3 channels, or undefined for any other input. `heightAxis`
 * is the height axis, which the width follows. It counts from the end, because the batch axis is optional.
 *
 * @param recordedChannels The channel count that Kenosis stored in a quantized model's metadata. It is used only if the
 * input's channel axis is dynamic, and then takes precedence over the first Conv's channel count, since quantization
 * may have rewritten that Conv with another channel count.
 */
export function findImageAxes(
  input: Value,
  recordedChannels?: number,
): { layout: Preprocessing['layout']; channels: number; heightAxis: number } | undefined {
  const dims = input.declared?.dims ?? [null, null, null, null];
  if (dims.length !== 3 && dims.length !== 4) return undefined;
  const nchwChannels = dims.at(-3);
  const nhwcChannels = dims.at(-1);
  if (nchwChannels === 1 || nchwChannels === 3) return { layout: 'NCHW', channels: nchwChannels, heightAxis: -2 };
  if (nhwcChannels === 1 || nhwcChannels === 3) return { layout: 'NHWC', channels: nhwcChannels, heightAxis: -3 };
  if (typeof nchwChannels === 'number') return undefined;
  const channels = recordedChannels ?? findFirstConvChannels(input, MAX_STEPS_TO_FIRST_CONV);
  return channels === 1 || channels === 3 ? { layout: 'NCHW', channels, heightAxis: -2 } : undefined;
}

/**
 * Returns the image [height, width]: the requested size, or else the input's fixed size.
 *
 * @throws KenosisError if there is neither, or if they disagree.
 */
export function resolveSize(
  input: Value,
  heightAxis: number,
  requested: [number, number] | undefined,
): [number, number] {
  const [height, width] = [heightAxis, heightAxis + 1].map((axis, index) => {
    const declared = input.declared?.dims?.at(axis);
    const size = requested?.[index] ?? declared;
    if (typeof size !== 'number') {
      throw new KenosisError('invalid-option', `Input ${describeInput(input)} has no fixed size. Pass --size HxW.`);
    }
    if (typeof declared === 'number' && declared !== size) {
      const problem = `--size ${requested?.join('x')} does not fit input ${describeInput(input)}`;
      throw new KenosisError('invalid-option', `${problem}. Give its own size, or leave --size out.`);
    }
    return size;
  });
  return [height, width];
}

/** Returns one value per channel. If there are not exactly `channels` values, every channel gets their average. */
export function broadcastToChannels(values: number[], channels: number): number[] {
  if (values.length === channels) return values;
  const average = sum(values) / values.length;
  return new Array<number>(channels).fill(values.length > 1 ? Number(average.toPrecision(8)) : average);
}

/** Throws if `--mean` or `--std` does not suit the input's element type or channel count. */
function checkNormalization(
  input: Value,
  options: PreprocessingOptions,
  channels: number,
  isIntegerInput: boolean,
): void {
  for (const flag of ['mean', 'std'] as const) {
    const values = options[flag];
    if (values && isIntegerInput && values.some((value) => value !== RAW_PIXELS[flag][0])) {
      throw new KenosisError('invalid-option', `Input ${describeInput(input)} takes raw pixels. Leave --${flag} out.`);
    }
    if (values && values.length !== channels && new Set(values).size > 1) {
      const problem = `--${flag} has ${values.length} values, and input ${describeInput(input)} has ${channels} channel(s)`;
      throw new KenosisError('invalid-option', `${problem}. Give one value, or one for each channel.`);
    }
  }
}

/**
 * Resolves each preprocessing setting, and reports where it came from. The order of precedence is: flags, raw pixels
 * for an integer input, `--preset`, the model's config or metadata, and the default preset. The size is an exception:
 * it comes from `--size`, the input's fixed dimensions, or the config, in that order.
 */
export function resolvePreprocessing(
  input: Value,
  options: PreprocessingOptions,
  modelConfigSource?: PreprocessingSource,
): { preprocessing: Preprocessing; preprocessingFrom: PreprocessingOrigins } {
  const axes = findImageAxes(input);
  if (!axes) {
    const problem = `Input ${describeInput(input)} does not take images of 1 or 3 channels`;
    throw new KenosisError('invalid-data', `${problem}. Give the samples as .npy or .npz files.`);
  }
  const { layout, channels, heightAxis } = axes;
  const isIntegerInput = !input.declared?.type?.startsWith('float');
  checkNormalization(input, options, channels, isIntegerInput);
  const sourcesByPrecedence: (PreprocessingSource | false | undefined)[] = [
    { from: PREPROCESSING_ORIGINS.flags, preprocessing: options },
    isIntegerInput && { from: PREPROCESSING_ORIGINS.input, preprocessing: RAW_PIXELS },
    options.preset && { from: `--preset ${options.preset}`, preprocessing: PRESETS[options.preset] },
    modelConfigSource,
  ];
  const findSource = (field: keyof PreprocessingOrigins | 'fill'): PreprocessingSource | undefined =>
    sourcesByPrecedence.find((source) => source && source.preprocessing?.[field] !== undefined) || undefined;
  const resolveField = <Field extends keyof Preset>(
    field: Field,
  ): NonNullable<NonNullable<PreprocessingSource['preprocessing']>[Field]> | Preset[Field] =>
    findSource(field)?.preprocessing?.[field] ?? PRESETS[DEFAULTS.preset][field];
  const describeOrigin = (field: keyof PreprocessingOrigins): string =>
    findSource(field)?.from ?? PREPROCESSING_ORIGINS.default;
  // `fill` is the padding colour. No preset has one.
  const fill = findSource('fill')?.preprocessing?.fill;
  // The input's fixed sizes override those in a config, which may have been written for another export.
  const declaredSize = [heightAxis, heightAxis + 1].map((axis) => declaredAxisSize(input, axis));
  const configuredSize = modelConfigSource?.preprocessing?.size;
  const size = resolveSize(
    input,
    heightAxis,
    options.size ?? (configuredSize && [declaredSize[0] ?? configuredSize[0], declaredSize[1] ?? configuredSize[1]]),
  );
  return {
    preprocessing: {
      size,
      layout,
      channels,
      resize: resolveField('resize'),
      cropFraction: resolveField('cropFraction'),
      filter: resolveField('filter'),
      ...(fill && { fill }),
      mean: broadcastToChannels(resolveField('mean'), channels),
      std: broadcastToChannels(resolveField('std'), channels),
      bgr: resolveField('bgr'),
    },
    preprocessingFrom: {
      size: declaredSize.includes(undefined) ? describeOrigin('size') : PREPROCESSING_ORIGINS.input,
      resize: describeOrigin('resize'),
      cropFraction: describeOrigin('cropFraction'),
      filter: describeOrigin('filter'),
      mean: describeOrigin('mean'),
      std: describeOrigin('std'),
      bgr: describeOrigin('bgr'),
    },
  };
}

/** Returns the size of an input's axis, if the model declares a fixed one. */
function declaredAxisSize({ declared }: Value, axis: number): number | undefined {
  const size = declared?.dims?.at(axis);
  return typeof size === 'number' ? size : undefined;
}

/** Whether the input takes a batch of images. */
export const isImageInput = (input: Value): boolean =>
  input.declared?.dims?.length === 4 && findImageAxes(input) !== undefined;
