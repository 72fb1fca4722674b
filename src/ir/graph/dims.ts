/**
 * Queries and arithmetic on tensor shapes.
 *
 * A dimension is a number or a symbol. A product of symbols is written as a string of factors joined by "*", with the
 * numeric coefficient first and the symbols sorted, as in "4*height*width". A size is "static" if it is the same number
 * for every input that the model accepts.
 */

import type { Dim, Value } from './node.js';
import { product } from './tensor.js';

/** Splits a dimension into its numeric coefficient and its symbols. */
function parseFactors(dim: Dim): { coefficient: number; symbols: string[] } {
  if (typeof dim === 'number') return { coefficient: dim, symbols: [] };
  const [coefficient, ...symbols] = dim.includes('*') ? dim.split('*') : ['1', dim];
  return { coefficient: Number(coefficient), symbols };
}

/** Builds the canonical dimension for a coefficient and symbols, so that equal products compare equal. */
function formatFactors(coefficient: number, symbols: readonly string[]): Dim {
  if (coefficient === 0 || !symbols.length) return coefficient;
  return coefficient === 1 && symbols.length === 1 ? symbols[0] : [coefficient, ...symbols.toSorted()].join('*');
}

/** Multiplies numeric and symbolic dimensions. */
export function productOfDims(dims: readonly Dim[]): Dim {
  const factors = dims.map(parseFactors);
  return formatFactors(
    product(factors.map(({ coefficient }) => coefficient)),
    factors.flatMap(({ symbols }) => symbols),
  );
}

/** Divides two dimensions. Returns undefined unless the division provably leaves no remainder. */
export function divideDims(dividend: Dim, divisor: Dim): Dim | undefined {
  const { coefficient, symbols } = parseFactors(dividend);
  const divisorFactors = parseFactors(divisor);
  for (const symbol of divisorFactors.symbols) {
    if (!symbols.includes(symbol)) return undefined;
    symbols.splice(symbols.indexOf(symbol), 1);
  }
  return Number.isInteger(coefficient / divisorFactors.coefficient)
    ? formatFactors(coefficient / divisorFactors.coefficient, symbols)
    : undefined;
}

/** Whether the list exists and holds only numbers. */
export function allNumbers(sizes: readonly unknown[] | undefined): sizes is readonly number[] {
  return sizes?.every((size) => typeof size === 'number') ?? false;
}

/** Returns the size of an axis if it is static. A negative axis counts from the end. */
export function staticAxisSize(value: Value | undefined, axis: number): number | undefined {
  const size = value?.dims?.at(axis);
  return typeof size === 'number' ? size : undefined;
}

/** Returns the size of axis 1 if it is static. */
export function staticChannelCount(value: Value | undefined): number | undefined {
  return staticAxisSize(value, 1);
}

/** Returns the sizes after the batch and channel axes, if all of them are static. */
export function staticSpatialDims({ dims }: Value): readonly number[] | undefined {
  const sizes = dims?.slice(2);
  return allNumbers(sizes) ? sizes : undefined;
}

/** Whether two values provably have the same shape. */
export function sameDims({ dims: a }: Value, { dims: b }: Value): boolean {
  return a !== undefined && a.length === b?.length && a.every((size, axis) => size === b[axis]);
}

/** Returns the number of elements that the value had on one real sample. Use it only for cost estimates. */
export function observedElementCount({ observedDims = [] }: Value): number {
  return product(observedDims);
}

/**
 * Returns the number of spatial positions (height × width, for NCHW) that the value had on one real sample. Use it only
 * for cost estimates.
 */
export function observedPixelCount({ observedDims = [] }: Value): number {
  return product(observedDims.slice(2));
}

/** Converts a negative axis, which counts from the end, to one that counts from the start. */
export function normalizeAxis(axis: number, rank: number): number {
  return axis < 0 ? axis + rank : axis;
}

/** Whether two values have the same rank and the same static channel count. */
export function sameChannels(a: Value, b: Value): boolean {
  return (
    staticChannelCount(a) !== undefined &&
    staticChannelCount(a) === staticChannelCount(b) &&
    a.dims?.length === b.dims?.length
  );
}
