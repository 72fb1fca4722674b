import { type Choice, DEFAULTS } from '../api/choices.js';
import type { Preprocessing } from '../api/measures.js';
import type { PreprocessingOptions } from '../api/options.js';
import type { Value } from '../graph/node.js';
import { KenosisError } from '../support/errors.js';
import { describeInput } from './inputs.js';

type Preset = Omit<Preprocessing, 'size' | 'layout' | 'channels'>;

const CENTRED = { resize: 'crop', cropFraction: 0.875, bgr: false } as const;

const PRESETS: Record<Choice<'preset'>, Preset> = {
  imagenet: { ...CENTRED, mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] },
  inception: { ...CENTRED, mean: [0.5], std: [0.5] },
  'efficientnet-lite': { ...CENTRED, mean: [127 / 255], std: [128 / 255] },
  caffe: { ...CENTRED, bgr: true, mean: [103.939 / 255, 116.779 / 255, 123.68 / 255], std: [1 / 255] },
  yolo: { ...CENTRED, resize: 'letterbox', mean: [0], std: [1] },
  clip: {
    ...CENTRED,
    cropFraction: 1,
    mean: [0.48145466, 0.4578275, 0.40821073],
    std: [0.26862954, 0.26130258, 0.27577711],
  },
};

const RAW_PIXELS = { mean: [0], std: [1 / 255] };

/** Where the channels and the two sizes are, counted from the end since the batch axis is optional. */
export function pictureAxes(
  input: Value,
): { layout: Preprocessing['layout']; channels: number; sizeAt: number } | undefined {
  const dims = input.declared?.dims ?? [null, null, null, null];
  if (dims.length !== 3 && dims.length !== 4) return undefined;
  const first = dims.at(-3);
  const last = dims.at(-1);
  if (first === 1 || first === 3) return { layout: 'NCHW', channels: first, sizeAt: -2 };
  if (last === 1 || last === 3) return { layout: 'NHWC', channels: last, sizeAt: -3 };
  if (typeof first === 'number') return undefined;
  const conv = [...input.consumers].find((node) => node.type === 'Conv');
  const channels = conv?.inputs[1]?.constant?.dims[1];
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

export function resolvePreprocessing(input: Value, options: PreprocessingOptions): Preprocessing {
  const axes = pictureAxes(input);
  if (!axes) {
    const problem = `Input ${describeInput(input)} does not take pictures of 1 or 3 channels`;
    throw new KenosisError('invalid-data', `${problem}. Give the samples as .npy or .npz files.`);
  }
  const { layout, channels, sizeAt } = axes;
  const integer = !input.declared?.type?.startsWith('float');
  const preset = { ...PRESETS[options.preset ?? DEFAULTS.preset], ...(integer ? RAW_PIXELS : {}) };
  const perChannel = (flag: 'mean' | 'std'): number[] => {
    const given = options[flag];
    if (given && integer && given.some((value) => value !== RAW_PIXELS[flag][0])) {
      throw new KenosisError('invalid-option', `Input ${describeInput(input)} takes raw pixels. Leave --${flag} out.`);
    }
    if (given && given.length !== channels && new Set(given).size > 1) {
      const problem = `--${flag} has ${given.length} values, and input ${describeInput(input)} has ${channels} channel(s)`;
      throw new KenosisError('invalid-option', `${problem}. Give one value, or one for each channel.`);
    }
    const values = given ?? preset[flag];
    if (values.length === channels) return values;
    const average = values.reduce((sum, value) => sum + value) / values.length;
    return new Array<number>(channels).fill(values.length > 1 ? Number(average.toPrecision(8)) : average);
  };
  return {
    size: resolveSize(input, sizeAt, options.size),
    layout,
    channels,
    resize: options.resize ?? preset.resize,
    cropFraction: options.cropFraction ?? preset.cropFraction,
    mean: perChannel('mean'),
    std: perChannel('std'),
    bgr: options.bgr ?? preset.bgr,
  };
}
