import { normalizeAxis, staticChannelCount } from './dims.js';
import type { Node } from './node.js';

/** For a Gather that only picks channels: which one each channel of its result was. */
export function findGatheredChannels(node: Node): number[] | undefined {
  const indices = node.op === 'Gather' ? node.inputs[1]?.constant : undefined;
  const channels = indices && staticChannelCount(node.input);
  if (!channels || indices.dims.length !== 1) return undefined;
  if (normalizeAxis(node.number('axis', 0), node.input.dims?.length ?? 0) !== 1) return undefined;
  return indices.numbers().map((index) => normalizeAxis(index, channels));
}
