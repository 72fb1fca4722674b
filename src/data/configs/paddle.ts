import { roundUp } from '../../common/math.js';
import {
  asFields,
  type Fields,
  IMAGENET_NORMALIZATION,
  type ModelConfig,
  neutralFill,
  readConfigBoolean,
  readConfigNumber,
  readConfigNumbers,
  readConfigSize,
  readIndexedNames,
  toUnitNormalization,
} from './fields.js';

type Partly = NonNullable<ModelConfig['preprocessing']>;

/** OpenCV's number for it. */
const CUBIC = 2;
/** The long side that text detection scales pages to, and what it rounds both sides to. */
const PAGE = { side: 960, multiple: 32 };

/** The steps by their names. Detectors write `{ type: name, ...fields }`, and the others `{ name: fields }`. */
function stepsOf(file: Fields): Map<string, Fields> {
  const list = file.Preprocess ?? asFields(file.PreProcess).transform_ops ?? asFields(file.Deploy).transforms;
  const steps = (Array.isArray(list) ? list : []).map(asFields);
  return new Map(
    steps.map((step) =>
      typeof step.type === 'string' ? [step.type, step] : [Object.keys(step)[0], asFields(Object.values(step)[0])],
    ),
  );
}

/** Paddle evaluates a scale such as "1./255.". Only a quotient of two numbers is read here. */
function scaleOf(value: unknown): number {
  if (typeof value !== 'string') return readConfigNumber(value) ?? 1 / 255;
  const [top, bottom = 1] = value.split('/').map(Number);
  return top / bottom;
}

/** These fit a line of text to its height, and scale it to -1..1. */
const lineStep = (steps: Map<string, Fields>): Fields | undefined =>
  steps.get('RecResizeImg') ?? steps.get('ClsResizeImg');

function normalizationOf(steps: Map<string, Fields>): { mean: number[]; std: number[] } {
  if (lineStep(steps)) return { mean: [0.5], std: [0.5] };
  const step = steps.get('NormalizeImage') ?? steps.get('Normalize');
  if (!step) return toUnitNormalization(1, [0], [1]);
  const usual = steps.has('Normalize') ? { mean: [0.5], std: [0.5] } : IMAGENET_NORMALIZATION;
  return toUnitNormalization(
    readConfigBoolean(step.is_scale) === false ? 1 : scaleOf(step.scale),
    readConfigNumbers(step.mean) ?? usual.mean,
    readConfigNumbers(step.std) ?? usual.std,
  );
}

function fitOf(steps: Map<string, Fields>): Partly {
  const line = lineStep(steps);
  if (line) return { size: readConfigSize(line.image_shape), resize: 'line' };
  const page = steps.get('DetResizeForTest');
  if (page) {
    const side = roundUp(readConfigNumber(page.resize_long ?? page.limit_side_len) ?? PAGE.side, PAGE.multiple);
    return { size: readConfigSize(page.image_shape) ?? [side, side], resize: 'stretch' };
  }
  const whole = steps.get('Resize');
  if (whole) {
    // PadStride rounds each side up, with zeros after normalizing.
    const stride = Math.max(1, readConfigNumber(steps.get('PadStride')?.stride) ?? 1);
    const sides = readConfigSize(whole.target_size);
    const fit: Partly = readConfigBoolean(whole.keep_ratio)
      ? { resize: 'corner', fill: steps.has('Pad') ? undefined : neutralFill(normalizationOf(steps)) }
      : { resize: 'stretch' };
    const filter = readConfigNumber(whole.interp) === CUBIC ? 'bicubic' : 'bilinear';
    return { size: sides && [roundUp(sides[0], stride), roundUp(sides[1], stride)], ...fit, filter };
  }
  const { resize_short, size, interpolation } = steps.get('ResizeImage') ?? {};
  const filter = /cubic/i.test(String(interpolation)) ? 'bicubic' : 'bilinear';
  const crop = readConfigSize(steps.get('CropImage')?.size);
  // A classifier's sizes have the width first.
  const [width, height] = readConfigSize(resize_short ?? size) ?? [];
  if (!width || !height) return {};
  if (!crop) return { size: [height, width], resize: resize_short ? 'crop' : 'stretch', cropFraction: 1, filter };
  return {
    size: [crop[1], crop[0]],
    resize: resize_short ? 'crop' : 'squash',
    cropFraction: Math.min(1, crop[0] / width),
    filter,
  };
}

/** `inference.yml`, as PaddleX, PaddleOCR and PaddleDetection export it. */
export function fromPaddleConfig(file: Fields): ModelConfig {
  const steps = stepsOf(file);
  if (!steps.size) return {};
  const after = asFields(file.PostProcess);
  const characters = readIndexedNames(after.character_dict);
  return {
    preprocessing: { ...fitOf(steps), ...normalizationOf(steps), bgr: steps.get('DecodeImage')?.img_mode === 'BGR' },
    sideInputs: (size) => ({ scale_factor: [1, 1], im_shape: [...size] }),
    // The blank comes first, and a space last.
    classes: characters
      ? ['', ...characters, ' ']
      : readIndexedNames(file.label_list ?? asFields(after.Topk).label_list),
  };
}
