import { roundUp } from '../../common/math.js';
import {
  type Config,
  type Fields,
  fieldsOf,
  IMAGENET,
  namesOf,
  neutralFill,
  normalization,
  numberOf,
  numbersOf,
  sizeFrom,
  switchOf,
} from './fields.js';

type Partly = NonNullable<Config['preprocessing']>;

/** OpenCV's number for it. */
const CUBIC = 2;
/** The long side that text detection scales pages to, and what it rounds both sides to. */
const PAGE = { side: 960, multiple: 32 };

/** The steps by their names. Detectors write `{ type: name, ...fields }`, and the others `{ name: fields }`. */
function stepsOf(file: Fields): Map<string, Fields> {
  const list = file.Preprocess ?? fieldsOf(file.PreProcess).transform_ops ?? fieldsOf(file.Deploy).transforms;
  const steps = (Array.isArray(list) ? list : []).map(fieldsOf);
  return new Map(
    steps.map((step) =>
      typeof step.type === 'string' ? [step.type, step] : [Object.keys(step)[0], fieldsOf(Object.values(step)[0])],
    ),
  );
}

/** Paddle evaluates a scale such as "1./255.". Only a quotient of two numbers is read here. */
function scaleOf(value: unknown): number {
  if (typeof value !== 'string') return numberOf(value) ?? 1 / 255;
  const [top, bottom = 1] = value.split('/').map(Number);
  return top / bottom;
}

/** These fit a line of text to its height, and scale it to -1..1. */
const lineStep = (steps: Map<string, Fields>): Fields | undefined =>
  steps.get('RecResizeImg') ?? steps.get('ClsResizeImg');

function normalizationOf(steps: Map<string, Fields>): { mean: number[]; std: number[] } {
  if (lineStep(steps)) return { mean: [0.5], std: [0.5] };
  const step = steps.get('NormalizeImage') ?? steps.get('Normalize');
  if (!step) return normalization(1, [0], [1]);
  const usual = steps.has('Normalize') ? { mean: [0.5], std: [0.5] } : IMAGENET;
  return normalization(
    switchOf(step.is_scale) === false ? 1 : scaleOf(step.scale),
    numbersOf(step.mean) ?? usual.mean,
    numbersOf(step.std) ?? usual.std,
  );
}

function fitOf(steps: Map<string, Fields>): Partly {
  const line = lineStep(steps);
  if (line) return { size: sizeFrom(line.image_shape), resize: 'line' };
  const page = steps.get('DetResizeForTest');
  if (page) {
    const side = roundUp(numberOf(page.resize_long ?? page.limit_side_len) ?? PAGE.side, PAGE.multiple);
    return { size: sizeFrom(page.image_shape) ?? [side, side], resize: 'stretch' };
  }
  const whole = steps.get('Resize');
  if (whole) {
    // PadStride rounds each side up, with zeros after normalizing.
    const stride = Math.max(1, numberOf(steps.get('PadStride')?.stride) ?? 1);
    const sides = sizeFrom(whole.target_size);
    const fit: Partly = switchOf(whole.keep_ratio)
      ? { resize: 'corner', fill: steps.has('Pad') ? undefined : neutralFill(normalizationOf(steps)) }
      : { resize: 'stretch' };
    const filter = numberOf(whole.interp) === CUBIC ? 'bicubic' : 'bilinear';
    return { size: sides && [roundUp(sides[0], stride), roundUp(sides[1], stride)], ...fit, filter };
  }
  const { resize_short, size, interpolation } = steps.get('ResizeImage') ?? {};
  const filter = /cubic/i.test(String(interpolation)) ? 'bicubic' : 'bilinear';
  const crop = sizeFrom(steps.get('CropImage')?.size);
  // A classifier's sizes have the width first.
  const [width, height] = sizeFrom(resize_short ?? size) ?? [];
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
export function fromPaddle(file: Fields): Config {
  const steps = stepsOf(file);
  if (!steps.size) return {};
  const after = fieldsOf(file.PostProcess);
  const characters = namesOf(after.character_dict);
  return {
    preprocessing: { ...fitOf(steps), ...normalizationOf(steps), bgr: steps.get('DecodeImage')?.img_mode === 'BGR' },
    sideInputs: (size) => ({ scale_factor: [1, 1], im_shape: [...size] }),
    // The blank comes first, and a space last.
    classes: characters ? ['', ...characters, ' '] : namesOf(file.label_list ?? fieldsOf(after.Topk).label_list),
  };
}
