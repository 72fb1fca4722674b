/** The settings that are read from a model's config files, and parsers for the loosely typed fields of those files. */

import type { Choice } from '../../common/api/choices.js';
import type { PreprocessingOptions } from '../../common/api/options.js';
import type { AudioFeatureConfig } from '../audio/log-mel.js';

/** What a model's config files or metadata say about its outputs. */
export interface OutputMetadata {
  /** The class names, by index. */
  classes?: string[];
  /**
   * The number of classes that a classifier was trained on. An output is taken for class scores if it has this length.
   * A model that was exported without its classification layer has no such output.
   */
  classCount?: number;
  /** The shape of one pose: [keypoint count, values per keypoint], where the values are x, y and perhaps visibility. */
  keypointShape?: readonly number[];
  /** The id of the blank token, for a model trained with connectionist temporal classification (CTC). */
  blankTokenId?: number;
  /** The image height and width that box coordinates refer to. */
  imageSize?: readonly number[];
  /** The text of each token of a CTC model, by id. */
  vocabulary?: string[];
  /** Whether each output channel holds the logits of a separate binary mask, and not of one class among several. */
  hasIndependentMasks?: boolean;
  /** The sample rate of the audio that the model outputs, in Hz. */
  sampleRate?: number;
}

/** The settings that one config file, or the model's metadata, provides. */
export interface ModelConfig extends OutputMetadata {
  /** What the outputs mean, as a value of `--task`, such as 'classes' or 'detections'. */
  task?: Exclude<Choice<'task'>, 'none'>;
  /** How an image is resized and normalized. */
  preprocessing?: Omit<PreprocessingOptions, 'preset'>;
  /** How audio becomes the model's input, or the class name of a feature extractor that is not supported. */
  audioFeatures?: AudioFeatureConfig | string;
  /**
   * Returns constants, by name, for the model's inputs other than the image, such as `pixel_mask`. The constants are
   * what the model's framework (transformers or Paddle) would pass for an image of this [height, width].
   */
  getDefaultSideInputs?(size: readonly number[]): Record<string, number[]>;
}

/** A config with its origin for messages: a file's path, or a description such as "the model's metadata". */
export type SourcedConfig = ModelConfig & { from: string };

/** A parsed JSON or YAML object whose fields have not been checked. */
export type JsonObject = Record<string, unknown>;

/** ImageNet's RGB mean and standard deviation, for pixels in 0..1. */
export const IMAGENET_NORMALIZATION = { mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };

/** CLIP's RGB mean and standard deviation, for pixels in 0..1. */
export const CLIP_NORMALIZATION = {
  mean: [0.48145466, 0.4578275, 0.40821073],
  std: [0.26862954, 0.26130258, 0.27577711],
};

/** Returns the fields of an object or array, and an empty object for any other value. */
export function asJsonObject(value: unknown): JsonObject {
  return typeof value === 'object' && value !== null ? Object.fromEntries(Object.entries(value)) : {};
}

/**
 * Reads a number, which may be quoted. Throws for a string that is not a number, so that a typo never selects a
 * default. Returns undefined for any other type.
 */
export function readConfigNumber(value: unknown): number | undefined {
  if (typeof value !== 'string') return typeof value === 'number' ? value : undefined;
  if (value.trim() === '' || Number.isNaN(Number(value))) throw new Error(`it has "${value}" where a number belongs`);
  return Number(value);
}

/** Reads a number or a possibly nested list of numbers, as a flat list. */
export function readConfigNumbers(value: unknown): number[] | undefined {
  const numbers = [value].flat(Infinity).map(readConfigNumber);
  return numbers.length && numbers.every((entry) => entry !== undefined) ? numbers : undefined;
}

/** Reads true, false, 1 or 0, which may be quoted. Returns undefined for a missing value, and throws for any other. */
export function readConfigBoolean(value: unknown): boolean | undefined {
  if (value === undefined || value === null) return undefined;
  if (!/^(true|false|0|1)$/i.test(String(value))) throw new Error(`it has "${value}" where true or false belongs`);
  return /true|1/i.test(String(value));
}

/** Reads [height, width] from one number for both, or from the last two numbers of a list. */
export function readConfigSize(value: unknown): [number, number] | undefined {
  const sides = readConfigNumbers(value)?.slice(-2);
  return sides && [sides[0], sides[sides.length - 1]];
}

/**
 * Reads names by index from a list, or from a map whose keys are indices. A gap in the indices gets its number as its
 * name. Returns undefined for any other value.
 */
export function readIndexedNames(value: unknown): string[] | undefined {
  const entries = Object.entries(asJsonObject(value));
  if (!entries.length || !entries.every(([key]) => /^\d{1,6}$/.test(key))) return undefined;
  const names: string[] = [];
  for (const [key, name] of entries) names[Number(key)] = [name].flat().join(', ');
  return Array.from(names, (name, index) => name ?? String(index));
}

/**
 * Converts the normalization (pixel · scale - mean) / std, for pixels in 0..255, to the equivalent mean and std for
 * pixels in 0..1, which is the convention of `--mean` and `--std`.
 */
export function toUnitRangeNormalization(
  scale: number,
  mean: readonly number[],
  std: readonly number[],
): { mean: number[]; std: number[] } {
  const rescale = (value: number): number => Number((value / (255 * scale)).toPrecision(8));
  return { mean: mean.map(rescale), std: std.map(rescale) };
}

/** Returns the colour, in 0..255, that normalizes to zero. Padding with it matches zero-padding after normalization. */
export function computeNeutralPaddingColour({ mean }: { mean: readonly number[] }): number[] {
  return mean.map((value) => Math.max(0, Math.min(255, Math.round(255 * value))));
}
