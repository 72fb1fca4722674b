import { type Envelope, rangeOf } from '../calibrate/envelopes.js';
import { seenSize } from '../graph/dims.js';
import type { Graph } from '../graph/graph.js';
import type { ChannelMap } from './trace-channels.js';

/** Decoding a whole map is worth its two float passes if that leaves at most this share of the map's noise. */
const WORTH_DECODING = 0.1;

/** The share of a tensor's rounding noise that is left once every channel fills the grid. */
function noiseLeft(envelope: Envelope): number {
  const { low, high } = rangeOf(envelope);
  const span = envelope.signed ? 2 * Math.max(high, -low) : high;
  return envelope.high.reduce((sum, top, c) => sum + ((top - envelope.low[c]) / span) ** 2, 0) / envelope.high.length;
}

/** The tensors in the head that are better left as they are than encoded and restored. */
export function costlyDecodings(graph: Graph, map: ChannelMap, envelopes: ReadonlyMap<string, Envelope>): Set<string> {
  const uneven = new Set<number>();
  for (const [name, envelope] of envelopes) {
    if (noiseLeft(envelope) <= WORTH_DECODING) for (const id of map.tensors.get(name)?.classes ?? []) uneven.add(id);
  }
  const costly = map.decodings.filter(({ tensor }) => {
    const classes = map.tensors.get(tensor)?.classes ?? new Int32Array();
    const value = graph.value(tensor);
    return value.scaling !== 'channels' && seenSize(value) > classes.length && !classes.some((id) => uneven.has(id));
  });
  return new Set(costly.map(({ tensor }) => tensor));
}
