import { KenosisError, required } from '../errors.js';
import type { Affine } from '../graph/affine.js';
import type { Graph } from '../graph/graph.js';
import type { Value } from '../graph/node.js';
import { liveBounds } from '../plan/gates.js';
import type { Placement, Range } from '../plan/plan.js';
import { clipBounds } from '../targets/operators.js';
import type { Extremes, Peaks } from './extremes.js';

/** The interval that each channel of a tensor needs, and its typical middle. */
export interface Envelope {
  low: Float64Array;
  high: Float64Array;
  centre: Float64Array;
  /** Whether any sample had a negative value. Headroom alone does not make a tensor signed. */
  signed: boolean;
}

/** A clipped tensor is measured before its clip, where a channel that never fired still shows how near it came. */
export function measuredAt(value: Value): Value {
  return value.producer && clipBounds(value.producer) ? value.producer.input : value;
}

/** The tensors that have a grid of their own. */
export function gridRoots(placement: Placement): string[] {
  return [...placement.pairs].filter(([name, pair]) => pair.gridOf === name).map(([name]) => name);
}

function reach(peaks: Peaks, c: number, headroom: number): number {
  return Math.max(peaks.mean(c), peaks.largest[c] + headroom * peaks.spread(c));
}

function envelopeOf(value: Value, { low, high }: Extremes, headroom: number, naive: boolean): Envelope {
  if (!high.largest.every(Number.isFinite) || !low.largest.every(Number.isFinite)) {
    const node = value.producer?.label ?? value.name;
    const remedy = 'Check the preprocessing, or keep the layers that read it in float with --exclude';
    throw new KenosisError('invalid-data', `"${node}" gave no finite values on any sample. ${remedy}.`);
  }
  const clip = clipBounds(value.producer);
  const [floor, ceiling] = clip ?? (value.producer?.op === 'Sigmoid' ? [0, 1] : [-Infinity, Infinity]);
  const signed = floor < 0 && low.largest.some((depth) => depth > 0);
  const live = naive ? undefined : liveBounds(value);
  const envelope = { low: low.largest.slice(), high: high.largest.slice(), centre: high.largest.slice(), signed };
  for (let c = 0; c < envelope.high.length; c++) {
    const perChannel =
      envelope.high.length > 1 || !value.shape ? [c] : Array.from({ length: value.shape[1] ?? 1 }, (_, i) => i);
    const bounds = perChannel.map((channel) => live?.(channel) ?? [-Infinity, Infinity]);
    const least = Math.max(
      signed ? floor : Math.max(0, floor),
      bounds.reduce((min, [b]) => Math.min(min, b), Infinity),
    );
    const most = Math.min(ceiling, bounds[0][1]);
    const within = (x: number): number => Math.max(least, Math.min(most, x));
    const mayFire = clip && headroom > 0 ? 2 * high.spread(c) : -Infinity;
    envelope.low[c] = within(-reach(low, c, headroom));
    envelope.high[c] = within(Math.max(reach(high, c, headroom), mayFire));
    envelope.centre[c] = (within(high.mean(c)) + within(-low.mean(c))) / 2;
  }
  return envelope;
}

/** `headroom` widens each channel by that many standard deviations of its per-sample peak, for samples not yet seen. */
export function envelopesOf(
  graph: Graph,
  placement: Placement,
  extremes: ReadonlyMap<string, Extremes>,
  headroom: number,
): Map<string, Envelope> {
  const entries = gridRoots(placement).map((name): [string, Envelope] => {
    const value = graph.value(name);
    const measured = required(extremes.get(measuredAt(value).name), `extremes of ${name}`);
    return [name, envelopeOf(value, measured, headroom, placement.pairs.get(name)?.naive ?? false)];
  });
  return new Map(entries);
}

/** The range of the whole tensor, after its channels are encoded. It always holds zero. */
export function rangeOf(envelope: Envelope, encoding?: Affine): Range {
  const range = { low: 0, high: 0 };
  for (let c = 0; c < envelope.low.length; c++) {
    const [scale, shift] = encoding ? [encoding.scale[c], encoding.shift[c]] : [1, 0];
    range.low = Math.min(range.low, envelope.low[c] * scale + shift);
    range.high = Math.max(range.high, envelope.high[c] * scale + shift);
  }
  return range;
}
