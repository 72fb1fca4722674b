import { sum } from '../../common/math.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isMarkedForScaling } from '../../ir/graph/precision.js';
import { type ChannelRanges, computeTensorRange } from '../observers/calibration-ranges.js';
import type { ChannelMap } from './trace-channels.js';

/** Decoding a whole map is worth its two float passes if that leaves at most this share of the map's noise. */
const WORTH_DECODING = 0.1;

/** For each channel, the share of its rounding noise that is left once it fills the grid. */
function noiseLeft(envelope: ChannelRanges): Float64Array {
  const { low, high } = computeTensorRange(envelope);
  const span = envelope.signed ? 2 * Math.max(high, -low) : high;
  return envelope.high.map((top, c) => ((top - envelope.low[c]) / span) ** 2);
}

/** The tensors in the head that are better left as they are than encoded and restored. */
export function findCostlyInverseTransforms(
  graph: Graph,
  map: ChannelMap,
  envelopes: ReadonlyMap<string, ChannelRanges>,
): Set<string> {
  const classesOf = (name: string): Int32Array => map.tensors.get(name)?.classes ?? new Int32Array();
  // What is decoded may be a part of the tensor that was rounded, as scores are once they are split from boxes.
  const wanted = new Set<number>();
  const grids: Map<number, number>[] = [];
  for (const [name, envelope] of envelopes) {
    const classes = classesOf(name);
    const shares = noiseLeft(envelope);
    grids.push(new Map([...classes].map((id, c) => [id, shares[c]])));
    if (isMarkedForScaling(graph.value(name), 'channels')) for (const id of classes) wanted.add(id);
  }
  const isUneven = (classes: Int32Array): boolean =>
    grids.some((grid) => {
      const shares = [...classes].flatMap((id) => grid.get(id) ?? []);
      return shares.length > 0 && sum(shares) <= WORTH_DECODING * shares.length;
    });
  const costly = map.inverseTransforms.filter(({ tensor }) => {
    const classes = classesOf(tensor);
    const value = graph.value(tensor);
    const surveyed = isMarkedForScaling(value, 'channels') || classes.some((id) => wanted.has(id));
    return !surveyed && sampleElementCount(value) > classes.length && !isUneven(classes);
  });
  return new Set(costly.map(({ tensor }) => tensor));
}
