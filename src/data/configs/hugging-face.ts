/**
 * Reads image preprocessing and class names from the config files of transformers, timm and OpenCLIP.
 *
 * The resize modes are those of `--resize`. 'stretch' resizes to the exact size. 'crop' keeps the aspect ratio and
 * crops the centre. 'squash' stretches to a larger size and crops the centre. 'letterbox' keeps the aspect ratio and
 * pads all sides, and 'corner' pads only the bottom and the right. `cropFraction` is the fraction of the resized side
 * that a crop keeps, and `fill` is the padding colour.
 */

import { readTaskFromArchitecture } from './architectures.js';
import {
  asJsonObject,
  CLIP_NORMALIZATION,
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
import { parseFeatureExtractorConfig } from './speech.js';

type ResizeSettings = Pick<NonNullable<ModelConfig['preprocessing']>, 'size' | 'resize' | 'cropFraction'>;

/**
 * Patterns for the names of the image processor classes that have each behaviour by default in transformers 4.57. They
 * are needed because a config file may omit a setting that has its default value.
 */
const PROCESSOR_CLASS_PATTERNS = {
  /** A plain number as `size` means the shorter side, and not both sides. */
  sizeIsShortSide:
    /^(CLIP|ChineseCLIP|Bit|ConvNext|MobileNetV|MobileViT|Levit|PoolFormer|ViTHybrid|.*Detr|Yolos|Mask2?Former)/i,
  /** The image is centre-cropped. */
  cropsCentre: /^(CLIP|ChineseCLIP|Bit|DeiT|Beit|MobileNetV|MobileViT|Levit|PoolFormer|ViTHybrid)/i,
  /** Resizing is bicubic instead of bilinear. */
  resizesBicubic: /^(CLIP|ChineseCLIP|Bit|DeiT|Beit|Siglip|DPT|Levit|PoolFormer|Blip|OwlViT)/i,
  /** ImageNet's mean and std apply instead of 0.5. */
  normalizesAsImageNet: /^(Segformer|.*Detr|Yolos|Levit|PoolFormer|Sam|Mask2?Former|Nougat|VitPose)/i,
  /** CLIP's mean and std apply instead of 0.5. */
  normalizesAsClip: /^(CLIP|ChineseCLIP|Bit|Blip|Owl|ViTHybrid)/i,
  /** No mean or std applies. */
  unnormalized: /^(MobileViT|RTDetr|Swin2SR|GLPN)/i,
  /** The image keeps its aspect ratio, and is padded at the bottom and the right. */
  padsBottomAndRight: /^(Sam(?!2)|Owlv2)/i,
  /** The image keeps its aspect ratio, and is padded with black on all sides. */
  padsAllSides: /^(Donut|Nougat)/i,
};

/** The size, in pixels, from which ConvNext's processor stretches the image instead of cropping it. */
const CONVNEXT_MIN_STRETCHED_SIDE = 384;
/** The value of Pillow's `Image.BICUBIC`, which the `resample` field holds. */
const PILLOW_BICUBIC = 3;

/** Reads a size given as {height, width}, {max_height, max_width}, a list or a single number. */
function readHeightAndWidth(value: unknown): [number, number] | undefined {
  const { height, width, max_height, max_width } = asJsonObject(value);
  return readConfigSize([height ?? max_height, width ?? max_width]) ?? readConfigSize(value);
}

/** Translates a processor's resizing, cropping and padding into a size and a resize mode. */
function readResizeSettings(config: JsonObject, processorClass: string): ResizeSettings {
  const { shortest_edge, longest_edge, max_height } = asJsonObject(config.size);
  const cropSize =
    (readConfigBoolean(config.do_center_crop) ?? PROCESSOR_CLASS_PATTERNS.cropsCentre.test(processorClass))
      ? readHeightAndWidth(config.crop_size)
      : undefined;
  const plainShortSide =
    PROCESSOR_CLASS_PATTERNS.sizeIsShortSide.test(processorClass) || 'crop_pct' in config
      ? readConfigNumber(config.size)
      : undefined;
  const shortSide = readConfigNumber(shortest_edge) ?? plainShortSide;
  if (readConfigBoolean(config.do_resize) === false)
    return cropSize ? { size: cropSize, resize: 'crop', cropFraction: 1 } : { resize: 'stretch' };
  if (shortSide) {
    const isConvNext = /^ConvNext/i.test(processorClass);
    if (isConvNext && shortSide >= CONVNEXT_MIN_STRETCHED_SIDE)
      return { size: [shortSide, shortSide], resize: 'stretch' };
    // ConvNext and LeViT default to ImageNet's standard crop: 224 pixels out of 256.
    const keptFraction =
      readConfigNumber(config.crop_pct) ?? (isConvNext || /^Levit/i.test(processorClass) ? 224 / 256 : 1);
    const size = cropSize ?? [shortSide, shortSide];
    return { size, resize: 'crop', cropFraction: Math.min(1, (keptFraction * Math.min(...size)) / shortSide) };
  }
  const size = readHeightAndWidth(config.size) ?? readConfigSize(longest_edge);
  // Donut's older files have a list with the width first.
  const isWidthFirst = Array.isArray(config.size) && /^Donut/i.test(processorClass);
  if (PROCESSOR_CLASS_PATTERNS.padsAllSides.test(processorClass))
    return { size: size && isWidthFirst ? [size[1], size[0]] : size, resize: 'letterbox' };
  if (longest_edge || max_height || PROCESSOR_CLASS_PATTERNS.padsBottomAndRight.test(processorClass))
    return { size: readHeightAndWidth(config.pad_size) ?? size, resize: 'corner' };
  const cropsAfterResize = cropSize && size && cropSize[0] < size[0];
  return cropsAfterResize
    ? { size: cropSize, resize: 'squash', cropFraction: cropSize[0] / size[0] }
    : { size: cropSize ?? size, resize: 'stretch' };
}

/** Combines a processor's rescaling and normalization into a mean and std for pixels in 0..1. */
function readNormalization(config: JsonObject, processorClass: string): { mean: number[]; std: number[] } {
  const scale =
    readConfigBoolean(config.do_rescale) === false ? 1 : (readConfigNumber(config.rescale_factor) ?? 1 / 255);
  let defaults = PROCESSOR_CLASS_PATTERNS.normalizesAsImageNet.test(processorClass)
    ? IMAGENET_NORMALIZATION
    : { mean: [0.5], std: [0.5] };
  if (PROCESSOR_CLASS_PATTERNS.normalizesAsClip.test(processorClass)) defaults = CLIP_NORMALIZATION;
  const normalizes =
    readConfigBoolean(config.do_normalize) ?? !PROCESSOR_CLASS_PATTERNS.unnormalized.test(processorClass);
  const std = readConfigNumbers(config.image_std) ?? defaults.std;
  const mean = normalizes ? (readConfigNumbers(config.image_mean) ?? defaults.mean) : [0];
  // EfficientNet's processor may subtract 1 first, and divide by the std a second time.
  const dividesTwice = readConfigBoolean(config.include_top) ?? /^EfficientNet/i.test(processorClass);
  const effectiveStd = std.map((value) => (normalizes ? value : 1) * (dividesTwice ? value : 1));
  const effectiveMean = mean.map((value) => value + Number(readConfigBoolean(config.rescale_offset) === true));
  return toUnitRangeNormalization(scale, effectiveMean, effectiveStd);
}

/**
 * Returns the padding colour in 0..255, if the mode pads. Donut pads with black and Owlv2 with grey before they
 * normalize. The others pad with zeros afterwards.
 */
function choosePaddingColour(
  { resize }: ResizeSettings,
  processorClass: string,
  normalization: { mean: number[] },
): { fill?: number[] } {
  if (resize === 'letterbox') return { fill: [0] };
  if (resize !== 'corner') return {};
  return { fill: /^Owlv2/i.test(processorClass) ? [128] : computeNeutralPaddingColour(normalization) };
}

/** Reads the `preprocessor_config.json` or `processor_config.json` of an image or audio model. */
export function parseProcessorConfig(json: JsonObject): ModelConfig {
  const config = 'image_processor' in json ? asJsonObject(json.image_processor) : json;
  const processorClass = String(config.image_processor_type ?? config.feature_extractor_type ?? '');
  const audioConfig = asJsonObject(json.feature_extractor ?? json);
  if ('sampling_rate' in audioConfig) return parseFeatureExtractorConfig(audioConfig);
  if (!['size', 'image_mean', 'image_processor_type', 'do_resize'].some((key) => key in config)) return {};
  const isBicubic =
    config.resample === undefined
      ? PROCESSOR_CLASS_PATTERNS.resizesBicubic.test(processorClass)
      : String(config.resample) === String(PILLOW_BICUBIC) || config.resample === 'bicubic';
  const resizeSettings = readResizeSettings(config, processorClass);
  const normalization = readNormalization(config, processorClass);
  return {
    preprocessing: {
      ...resizeSettings,
      ...normalization,
      ...choosePaddingColour(resizeSettings, processorClass, normalization),
      filter: isBicubic ? 'bicubic' : 'bilinear',
      bgr:
        readConfigBoolean(config.do_flip_channel_order ?? config.do_flip_channels) ??
        /^MobileViT/i.test(processorClass),
    },
    // Side inputs are the inputs other than the image. DETR-style models take a mask of the valid pixels, which a
    // single 1 is repeated to fill.
    getDefaultSideInputs: () => ({ pixel_mask: [1] }),
  };
}

/** The resize mode for each value of timm's `crop_mode`. Any other value means 'crop'. */
const RESIZE_BY_TIMM_CROP_MODE = new Map<unknown, ResizeSettings['resize']>([
  ['squash', 'squash'],
  ['border', 'letterbox'],
]);

/**
 * Reads a `config.json`. A transformers config gives the class names and the task (what the outputs mean). A timm
 * config gives the class names and the preprocessing, under `pretrained_cfg` or, in older files, at the top level.
 */
export function parseModelConfig(json: JsonObject): ModelConfig {
  const classes = readIndexedNames(json.id2label) ?? readIndexedNames(json.label_names ?? json.labels);
  const config = 'pretrained_cfg' in json ? asJsonObject(json.pretrained_cfg) : json;
  const isTimm = 'architecture' in json || 'pretrained_cfg' in json;
  const classCount = isTimm ? readConfigNumber(json.num_classes ?? config.num_classes) : undefined;
  if (!isTimm || !('input_size' in config || 'mean' in config))
    return { classes, classCount, ...readTaskFromArchitecture(json, classes) };
  return {
    classes,
    classCount,
    preprocessing: {
      size: readConfigSize(config.input_size),
      resize: RESIZE_BY_TIMM_CROP_MODE.get(config.crop_mode) ?? 'crop',
      cropFraction: Math.min(1, readConfigNumber(config.crop_pct) ?? 0.875),
      filter: (config.interpolation ?? 'bicubic') === 'bicubic' ? 'bicubic' : 'bilinear',
      mean: readConfigNumbers(config.mean) ?? IMAGENET_NORMALIZATION.mean,
      std: readConfigNumbers(config.std) ?? IMAGENET_NORMALIZATION.std,
      bgr: false,
    },
  };
}

/** The resize mode for each value of OpenCLIP's `resize_mode`. Any other value means 'crop'. */
const RESIZE_BY_OPEN_CLIP_MODE = new Map<unknown, ResizeSettings['resize']>([
  ['squash', 'stretch'],
  ['longest', 'letterbox'],
]);

/** Reads OpenCLIP's `open_clip_config.json`, or a `preprocess_cfg.json`, which holds one section of that file. */
export function parseOpenClipConfig(json: JsonObject): ModelConfig {
  const config = asJsonObject(json.preprocess_cfg ?? json);
  const resize = RESIZE_BY_OPEN_CLIP_MODE.get(config.resize_mode) ?? 'crop';
  return {
    preprocessing: {
      size: readConfigSize(config.size ?? asJsonObject(asJsonObject(json.model_cfg).vision_cfg).image_size),
      resize,
      cropFraction: 1,
      filter: config.interpolation === 'bilinear' ? 'bilinear' : 'bicubic',
      ...(resize === 'letterbox' && { fill: readConfigNumbers(config.fill_color) ?? [0] }),
      mean: readConfigNumbers(config.mean) ?? CLIP_NORMALIZATION.mean,
      std: readConfigNumbers(config.std) ?? CLIP_NORMALIZATION.std,
      bgr: false,
    },
  };
}
