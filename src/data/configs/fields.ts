import type { Choice } from '../../common/api/choices.js';
import type { PreprocessingOptions } from '../../common/api/options.js';
import type { AudioFeatureConfig } from '../audio/log-mel.js';

/** What is stated of a model's outputs. */
export interface OutputMetadata {
  classes?: string[];
  /** The width of a classifier's head. An export without that head has no output of this width. */
  classCount?: number;
  /** How many a pose has, and how many numbers each. */
  keypoints?: readonly number[];
  /** The blank of a CTC head. */
  blank?: number;
  /** The height and width that boxes are measured in. */
  size?: readonly number[];
  /** The text of each label of a CTC head. */
  vocabulary?: string[];
  /** Each plane of its masks is a mask of its own, in logits. */
  hasIndependentMasks?: boolean;
  /** Of the waves that it gives. */
  sampleRate?: number;
}

/** What a model's own files say of it. */
export interface ModelConfig extends OutputMetadata {
  task?: Exclude<Choice<'task'>, 'none'>;
  preprocessing?: Omit<PreprocessingOptions, 'preset'>;
  /** How it takes recordings, or the name of an extractor that is not known. */
  audioFeatures?: AudioFeatureConfig | string;
  /** The values that its library feeds to side inputs of these names, for a picture of this size. */
  sideInputs?(size: readonly number[]): Record<string, number[]>;
}

/** `from` is a path or a few words. */
export type SourcedConfig = ModelConfig & { from: string };

export type Fields = Record<string, unknown>;

export const IMAGENET_NORMALIZATION = { mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };

export const CLIP_NORMALIZATION = {
  mean: [0.48145466, 0.4578275, 0.40821073],
  std: [0.26862954, 0.26130258, 0.27577711],
};

export function asFields(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? Object.fromEntries(Object.entries(value)) : {};
}

/** A number in quotes is that number. Any other text in a number's place is an error, and never a default. */
export function readConfigNumber(value: unknown): number | undefined {
  if (typeof value !== 'string') return typeof value === 'number' ? value : undefined;
  if (value.trim() === '' || Number.isNaN(Number(value))) throw new Error(`it has "${value}" where a number belongs`);
  return Number(value);
}

/** From a number or a list of them. */
export function readConfigNumbers(value: unknown): number[] | undefined {
  const all = [value].flat(Infinity).map(readConfigNumber);
  return all.length && all.every((entry) => entry !== undefined) ? all : undefined;
}

export function readConfigBoolean(value: unknown): boolean | undefined {
  if (value === undefined || value === null) return undefined;
  if (!/^(true|false|0|1)$/i.test(String(value))) throw new Error(`it has "${value}" where true or false belongs`);
  return /true|1/i.test(String(value));
}

/** A height and a width, from one number for both or from the last two of a list. */
export function readConfigSize(value: unknown): [number, number] | undefined {
  const sides = readConfigNumbers(value)?.slice(-2);
  return sides && [sides[0], sides[sides.length - 1]];
}

/** Names by their index, from a list or from a map whose keys are indices. */
export function readIndexedNames(value: unknown): string[] | undefined {
  const entries = Object.entries(asFields(value));
  if (!entries.length || !entries.every(([key]) => /^\d{1,6}$/.test(key))) return undefined;
  const names: string[] = [];
  for (const [key, name] of entries) names[Number(key)] = [name].flat().join(', ');
  return Array.from(names, (name, index) => name ?? String(index));
}

/** Our mean and std, which apply to 0..1, for a pipeline that computes (pixel · scale - mean) / std. */
export function toUnitNormalization(
  scale: number,
  mean: readonly number[],
  std: readonly number[],
): { mean: number[]; std: number[] } {
  const onOurScale = (value: number): number => Number((value / (255 * scale)).toPrecision(8));
  return { mean: mean.map(onOurScale), std: std.map(onOurScale) };
}

/** The level of 0..255 that normalizing turns to 0, which is what a library pads with if it pads last. */
export function neutralFill({ mean }: { mean: readonly number[] }): number[] {
  return mean.map((value) => Math.max(0, Math.min(255, Math.round(255 * value))));
}
