import type { PreprocessingOptions } from '../../api/options.js';

/** What a model's own files say of it. */
export interface Config {
  preprocessing?: Omit<PreprocessingOptions, 'preset'>;
  /** The values that its library feeds to side inputs of these names, for a picture of this size. */
  sideInputs?(size: readonly number[]): Record<string, number[]>;
  classes?: string[];
}

export type Fields = Record<string, unknown>;

export const IMAGENET = { mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };

export const CLIP = { mean: [0.48145466, 0.4578275, 0.40821073], std: [0.26862954, 0.26130258, 0.27577711] };

export function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? Object.fromEntries(Object.entries(value)) : {};
}

export function numberOf(value: unknown): number | undefined {
  return typeof value === 'number' ? value : undefined;
}

/** From a number or a list of them. */
export function numbersOf(value: unknown): number[] | undefined {
  const all: unknown[] = [value].flat(Infinity);
  return all.length && all.every((entry) => typeof entry === 'number') ? all : undefined;
}

/** A height and a width, from one number for both or from the last two of a list. */
export function sizeFrom(value: unknown): [number, number] | undefined {
  const sides = numbersOf(value)?.slice(-2);
  return sides && [sides[0], sides[sides.length - 1]];
}

/** Names by their index, from a list or from a map whose keys are indices. */
export function namesOf(value: unknown): string[] | undefined {
  const entries = Object.entries(fieldsOf(value));
  if (!entries.length || !entries.every(([key]) => /^\d{1,6}$/.test(key))) return undefined;
  const names: string[] = [];
  for (const [key, name] of entries) names[Number(key)] = [name].flat().join(', ');
  return Array.from(names, (name, index) => name ?? String(index));
}

/** Our mean and std, which apply to 0..1, for a pipeline that computes (pixel · scale - mean) / std. */
export function normalization(
  scale: number,
  mean: readonly number[],
  std: readonly number[],
): { mean: number[]; std: number[] } {
  const onOurScale = (value: number): number => Number((value / (255 * scale)).toPrecision(8));
  return { mean: mean.map(onOurScale), std: std.map(onOurScale) };
}
