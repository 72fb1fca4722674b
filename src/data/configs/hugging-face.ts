import { readTaskFromArchitecture } from './architectures.js';
import {
  asFields,
  CLIP_NORMALIZATION,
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
import { fromFeatureExtractor } from './speech.js';

type Fit = Pick<NonNullable<ModelConfig['preprocessing']>, 'size' | 'resize' | 'cropFraction'>;

/** What differs by the processor's class, where the file leaves it out. Each was read off transformers 4.57. */
const BY_CLASS = {
  /** An old file's bare `size` is the short side, and not both. */
  shortSide:
    /^(CLIP|ChineseCLIP|Bit|ConvNext|MobileNetV|MobileViT|Levit|PoolFormer|ViTHybrid|.*Detr|Yolos|Mask2?Former)/i,
  crops: /^(CLIP|ChineseCLIP|Bit|DeiT|Beit|MobileNetV|MobileViT|Levit|PoolFormer|ViTHybrid)/i,
  bicubic: /^(CLIP|ChineseCLIP|Bit|DeiT|Beit|Siglip|DPT|Levit|PoolFormer|Blip|OwlViT)/i,
  imagenet: /^(Segformer|.*Detr|Yolos|Levit|PoolFormer|Sam|Mask2?Former|Nougat|VitPose)/i,
  clip: /^(CLIP|ChineseCLIP|Bit|Blip|Owl|ViTHybrid)/i,
  unnormalized: /^(MobileViT|RTDetr|Swin2SR|GLPN)/i,
  /** These keep the picture's shape, and pad it below and to the right. */
  padsCorner: /^(Sam(?!2)|Owlv2)/i,
  /** These pad it with black all around. */
  padsAround: /^(Donut|Nougat)/i,
};

/** ConvNext's processor crops only below this size, and stretches from it on. */
const STRETCHED_FROM = 384;
/** Pillow's number for it. */
const BICUBIC = 3;

function boxOf(value: unknown): [number, number] | undefined {
  const { height, width, max_height, max_width } = asFields(value);
  return readConfigSize([height ?? max_height, width ?? max_width]) ?? readConfigSize(value);
}

function fitOf(config: Fields, kind: string): Fit {
  const { shortest_edge, longest_edge, max_height } = asFields(config.size);
  const crop =
    (readConfigBoolean(config.do_center_crop) ?? BY_CLASS.crops.test(kind)) ? boxOf(config.crop_size) : undefined;
  const bare = BY_CLASS.shortSide.test(kind) || 'crop_pct' in config ? readConfigNumber(config.size) : undefined;
  const short = readConfigNumber(shortest_edge) ?? bare;
  if (readConfigBoolean(config.do_resize) === false)
    return crop ? { size: crop, resize: 'crop', cropFraction: 1 } : { resize: 'stretch' };
  if (short) {
    const isConvNext = /^ConvNext/i.test(kind);
    if (isConvNext && short >= STRETCHED_FROM) return { size: [short, short], resize: 'stretch' };
    const share = readConfigNumber(config.crop_pct) ?? (isConvNext || /^Levit/i.test(kind) ? 224 / 256 : 1);
    const size = crop ?? [short, short];
    return { size, resize: 'crop', cropFraction: Math.min(1, (share * Math.min(...size)) / short) };
  }
  const size = boxOf(config.size) ?? readConfigSize(longest_edge);
  // Donut's older files have a list with the width first.
  const widthFirst = Array.isArray(config.size) && /^Donut/i.test(kind);
  if (BY_CLASS.padsAround.test(kind))
    return { size: size && widthFirst ? [size[1], size[0]] : size, resize: 'letterbox' };
  if (longest_edge || max_height || BY_CLASS.padsCorner.test(kind))
    return { size: boxOf(config.pad_size) ?? size, resize: 'corner' };
  const crops = crop && size && crop[0] < size[0];
  return crops
    ? { size: crop, resize: 'squash', cropFraction: crop[0] / size[0] }
    : { size: crop ?? size, resize: 'stretch' };
}

function normalizationOf(config: Fields, kind: string): { mean: number[]; std: number[] } {
  const scale =
    readConfigBoolean(config.do_rescale) === false ? 1 : (readConfigNumber(config.rescale_factor) ?? 1 / 255);
  let usual = BY_CLASS.imagenet.test(kind) ? IMAGENET_NORMALIZATION : { mean: [0.5], std: [0.5] };
  if (BY_CLASS.clip.test(kind)) usual = CLIP_NORMALIZATION;
  const normalizes = readConfigBoolean(config.do_normalize) ?? !BY_CLASS.unnormalized.test(kind);
  const std = readConfigNumbers(config.image_std) ?? usual.std;
  const mean = normalizes ? (readConfigNumbers(config.image_mean) ?? usual.mean) : [0];
  // EfficientNet's processor may subtract 1 first, and divide by the std a second time.
  const again = readConfigBoolean(config.include_top) ?? /^EfficientNet/i.test(kind);
  const divisors = std.map((value) => (normalizes ? value : 1) * (again ? value : 1));
  const offsets = mean.map((value) => value + Number(readConfigBoolean(config.rescale_offset) === true));
  return toUnitNormalization(scale, offsets, divisors);
}

/** Owlv2 and Donut pad before they normalize, and the others after. */
function fillOf({ resize }: Fit, kind: string, scaling: { mean: number[] }): { fill?: number[] } {
  if (resize === 'letterbox') return { fill: [0] };
  if (resize !== 'corner') return {};
  return { fill: /^Owlv2/i.test(kind) ? [128] : neutralFill(scaling) };
}

/** `preprocessor_config.json`, which a model of sound has too. */
export function fromProcessorConfig(file: Fields): ModelConfig {
  const config = 'image_processor' in file ? asFields(file.image_processor) : file;
  const kind = String(config.image_processor_type ?? config.feature_extractor_type ?? '');
  const ofSound = asFields(file.feature_extractor ?? file);
  if ('sampling_rate' in ofSound) return fromFeatureExtractor(ofSound);
  if (!['size', 'image_mean', 'image_processor_type', 'do_resize'].some((key) => key in config)) return {};
  const bicubic =
    config.resample === undefined
      ? BY_CLASS.bicubic.test(kind)
      : String(config.resample) === String(BICUBIC) || config.resample === 'bicubic';
  const fit = fitOf(config, kind);
  const scaling = normalizationOf(config, kind);
  return {
    preprocessing: {
      ...fit,
      ...scaling,
      ...fillOf(fit, kind, scaling),
      filter: bicubic ? 'bicubic' : 'bilinear',
      bgr: readConfigBoolean(config.do_flip_channel_order ?? config.do_flip_channels) ?? /^MobileViT/i.test(kind),
    },
    sideInputs: () => ({ pixel_mask: [1] }),
  };
}

const CROP_MODES = new Map<unknown, Fit['resize']>([
  ['squash', 'squash'],
  ['border', 'letterbox'],
]);

/** `config.json`: transformers' has the classes, and timm's the preprocessing too, at the top in its old form. */
export function fromModelConfig(file: Fields): ModelConfig {
  const classes = readIndexedNames(file.id2label) ?? readIndexedNames(file.label_names ?? file.labels);
  const config = 'pretrained_cfg' in file ? asFields(file.pretrained_cfg) : file;
  const isTimm = 'architecture' in file || 'pretrained_cfg' in file;
  const classCount = isTimm ? readConfigNumber(file.num_classes ?? config.num_classes) : undefined;
  if (!isTimm || !('input_size' in config || 'mean' in config))
    return { classes, classCount, ...readTaskFromArchitecture(file, classes) };
  return {
    classes,
    classCount,
    preprocessing: {
      size: readConfigSize(config.input_size),
      resize: CROP_MODES.get(config.crop_mode) ?? 'crop',
      cropFraction: Math.min(1, readConfigNumber(config.crop_pct) ?? 0.875),
      filter: (config.interpolation ?? 'bicubic') === 'bicubic' ? 'bicubic' : 'bilinear',
      mean: readConfigNumbers(config.mean) ?? IMAGENET_NORMALIZATION.mean,
      std: readConfigNumbers(config.std) ?? IMAGENET_NORMALIZATION.std,
      bgr: false,
    },
  };
}

const OPEN_CLIP_FITS = new Map<unknown, Fit['resize']>([
  ['squash', 'stretch'],
  ['longest', 'letterbox'],
]);

/** OpenCLIP's `open_clip_config.json`, or the `preprocess_cfg.json` that is a part of it. */
export function fromOpenClipConfig(file: Fields): ModelConfig {
  const config = asFields(file.preprocess_cfg ?? file);
  const resize = OPEN_CLIP_FITS.get(config.resize_mode) ?? 'crop';
  return {
    preprocessing: {
      size: readConfigSize(config.size ?? asFields(asFields(file.model_cfg).vision_cfg).image_size),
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
