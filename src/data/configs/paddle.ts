/**
 * Reads image preprocessing and class names from the YAML configs that PaddleX, PaddleOCR and PaddleDetection export.
 * These list the preprocessing as named steps.
 *
 * The resize modes are those of `--resize`. 'stretch' resizes to the exact size, 'crop' keeps the aspect ratio and
 * crops the centre, and 'squash' stretches and then crops. 'corner' keeps the aspect ratio and pads the bottom and the
 * right. 'line' scales a line of text to the target height and pads the right. `cropFraction` is the fraction of the
 * resized side that a crop keeps, and `fill` is the padding colour.
 */

import { roundUp } from '../../common/math.js';
import {
  asJsonObject,
  computeNeutralPaddingColour,
  IMAGENET_NORMALIZATION,
  type JsonObject,
  type ModelConfig,
  readConfigBoolean,
  readConfigNumber,
  readConfigNumbers,
  readConfigSize,
  readIndexedNames,
  toUnitRangeNormalization,
} from './fields.js';

type PartialPreprocessing = NonNullable<ModelConfig['preprocessing']>;

/** The value of `cv2.INTER_CUBIC`, which the `interp` field holds. */
const OPENCV_INTER_CUBIC = 2;
/** PaddleOCR's text detection defaults, in pixels: a page's longer side, and the multiple that sides round to. */
const TEXT_DETECTION_RESIZE = { longSide: 960, sideMultiple: 32 };

/**
 * Returns the preprocessing steps by name. Detectors write `{ type: name, ...fields }`, and others `{ name: fields }`.
 */
function readSteps(file: JsonObject): Map<string, JsonObject> {
  const list = file.Preprocess ?? asJsonObject(file.PreProcess).transform_ops ?? asJsonObject(file.Deploy).transforms;
  const steps = (Array.isArray(list) ? list : []).map(asJsonObject);
  return new Map(
    steps.map((step) =>
      typeof step.type === 'string' ? [step.type, step] : [Object.keys(step)[0], asJsonObject(Object.values(step)[0])],
    ),
  );
}

/**
 * Reads the factor by which 0..255 pixels are multiplied before normalization. Paddle allows a Python expression here,
 * but only a number or a quotient such as "1./255." is supported.
 */
function readPixelScale(value: unknown): number {
  if (typeof value !== 'string') return readConfigNumber(value) ?? 1 / 255;
  const [numerator, denominator = 1] = value.split('/').map(Number);
  return numerator / denominator;
}

/** Returns the OCR step, if any, that resizes a line of text to a fixed height and normalizes it to -1..1. */
const findTextLineStep = (steps: Map<string, JsonObject>): JsonObject | undefined =>
  steps.get('RecResizeImg') ?? steps.get('ClsResizeImg');

/** Returns the mean and std for pixels in 0..1. */
function readNormalization(steps: Map<string, JsonObject>): { mean: number[]; std: number[] } {
  if (findTextLineStep(steps)) return { mean: [0.5], std: [0.5] };
  const step = steps.get('NormalizeImage') ?? steps.get('Normalize');
  if (!step) return toUnitRangeNormalization(1, [0], [1]);
  const defaults = steps.has('Normalize') ? { mean: [0.5], std: [0.5] } : IMAGENET_NORMALIZATION;
  return toUnitRangeNormalization(
    readConfigBoolean(step.is_scale) === false ? 1 : readPixelScale(step.scale),
    readConfigNumbers(step.mean) ?? defaults.mean,
    readConfigNumbers(step.std) ?? defaults.std,
  );
}

/** Translates the resizing steps of OCR models, object detectors or classifiers into a size and a resize mode. */
function readResizeSettings(steps: Map<string, JsonObject>): PartialPreprocessing {
  const textLineStep = findTextLineStep(steps);
  if (textLineStep) return { size: readConfigSize(textLineStep.image_shape), resize: 'line' };
  const textDetectionStep = steps.get('DetResizeForTest');
  if (textDetectionStep) {
    const side = roundUp(
      readConfigNumber(textDetectionStep.resize_long ?? textDetectionStep.limit_side_len) ??
        TEXT_DETECTION_RESIZE.longSide,
      TEXT_DETECTION_RESIZE.sideMultiple,
    );
    return { size: readConfigSize(textDetectionStep.image_shape) ?? [side, side], resize: 'stretch' };
  }
  const resizeStep = steps.get('Resize');
  if (resizeStep) {
    // PadStride rounds each side up, with zeros after normalizing.
    const stride = Math.max(1, readConfigNumber(steps.get('PadStride')?.stride) ?? 1);
    const sides = readConfigSize(resizeStep.target_size);
    const mode: PartialPreprocessing = readConfigBoolean(resizeStep.keep_ratio)
      ? { resize: 'corner', fill: steps.has('Pad') ? undefined : computeNeutralPaddingColour(readNormalization(steps)) }
      : { resize: 'stretch' };
    const filter = readConfigNumber(resizeStep.interp) === OPENCV_INTER_CUBIC ? 'bicubic' : 'bilinear';
    return { size: sides && [roundUp(sides[0], stride), roundUp(sides[1], stride)], ...mode, filter };
  }
  const { resize_short, size, interpolation } = steps.get('ResizeImage') ?? {};
  const filter = /cubic/i.test(String(interpolation)) ? 'bicubic' : 'bilinear';
  const cropSize = readConfigSize(steps.get('CropImage')?.size);
  // A classifier's sizes have the width first.
  const [width, height] = readConfigSize(resize_short ?? size) ?? [];
  if (!width || !height) return {};
  if (!cropSize) return { size: [height, width], resize: resize_short ? 'crop' : 'stretch', cropFraction: 1, filter };
  return {
    size: [cropSize[1], cropSize[0]],
    resize: resize_short ? 'crop' : 'squash',
    cropFraction: Math.min(1, cropSize[0] / width),
    filter,
  };
}

/** Reads an `inference.yml` or `infer_cfg.yml`. */
export function parsePaddleConfig(file: JsonObject): ModelConfig {
  const steps = readSteps(file);
  if (!steps.size) return {};
  const postProcess = asJsonObject(file.PostProcess);
  const characters = readIndexedNames(postProcess.character_dict);
  return {
    preprocessing: {
      ...readResizeSettings(steps),
      ...readNormalization(steps),
      bgr: steps.get('DecodeImage')?.img_mode === 'BGR',
    },
    // Side inputs are the inputs other than the image. Paddle's detectors take the resize factor and the image's size,
    // to map their boxes to the original image.
    getDefaultSideInputs: (size) => ({ scale_factor: [1, 1], im_shape: [...size] }),
    // An OCR model's labels are the CTC blank, then the characters, then a space.
    classes: characters
      ? ['', ...characters, ' ']
      : readIndexedNames(file.label_list ?? asJsonObject(postProcess.Topk).label_list),
  };
}
