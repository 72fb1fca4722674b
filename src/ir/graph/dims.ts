import type { Dim, Value } from './node.js';
import { product } from './tensor.js';

/** A symbolic size is a product, written as its factors between stars, with any number first. */
function factorsOf(dim: Dim): { count: number; symbols: string[] } {
  if (typeof dim === 'number') return { count: dim, symbols: [] };
  const [count, ...symbols] = dim.includes('*') ? dim.split('*') : ['1', dim];
  return { count: Number(count), symbols };
}

function fromFactors(count: number, symbols: readonly string[]): Dim {
  if (count === 0 || !symbols.length) return count;
  return count === 1 && symbols.length === 1 ? symbols[0] : [count, ...symbols.toSorted()].join('*');
}

export function productOfDims(dims: readonly Dim[]): Dim {
  const factors = dims.map(factorsOf);
  return fromFactors(
    product(factors.map(({ count }) => count)),
    factors.flatMap(({ symbols }) => symbols),
  );
}

/** Only where it is proven to leave no remainder. */
export function divideDims(dividend: Dim, divisor: Dim): Dim | undefined {
  const { count, symbols } = factorsOf(dividend);
  const by = factorsOf(divisor);
  for (const symbol of by.symbols) {
    if (!symbols.includes(symbol)) return undefined;
    symbols.splice(symbols.indexOf(symbol), 1);
  }
  return Number.isInteger(count / by.count) ? fromFactors(count / by.count, symbols) : undefined;
}

export function allNumbers(sizes: readonly unknown[] | undefined): sizes is readonly number[] {
  return sizes?.every((size) => typeof size === 'number') ?? false;
}

/** The size of an axis, if it is the same for every input. */
export function staticAxisSize(value: Value | undefined, axis: number): number | undefined {
  const size = value?.dims?.at(axis);
  return typeof size === 'number' ? size : undefined;
}

export function staticChannelCount(value: Value | undefined): number | undefined {
  return staticAxisSize(value, 1);
}

/** The sizes after the batch and the channels, if they are the same for every input. */
export function staticSpatialDims({ dims }: Value): readonly number[] | undefined {
  const sizes = dims?.slice(2);
  return allNumbers(sizes) ? sizes : undefined;
}

export function sameDims({ dims: a }: Value, { dims: b }: Value): boolean {
  return a !== undefined && a.length === b?.length && a.every((size, axis) => size === b[axis]);
}

/** How many values it had on one sample. For estimates of cost only. */
export function sampleElementCount({ sampleDims: seen = [] }: Value): number {
  return product(seen);
}

export function samplePixelCount({ sampleDims: seen = [] }: Value): number {
  return product(seen.slice(2));
}

/** An axis that may count from the end, as one that counts from the start. */
export function normalizeAxis(axis: number, rank: number): number {
  return axis < 0 ? axis + rank : axis;
}

export function sameChannels(a: Value, b: Value): boolean {
  return (
    staticChannelCount(a) !== undefined &&
    staticChannelCount(a) === staticChannelCount(b) &&
    a.dims?.length === b.dims?.length
  );
}
