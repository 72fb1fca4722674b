/** Recognizes a Gather that selects or reorders the channels of a tensor. */

import { normalizeAxis, staticChannelCount } from './dims.js';
import type { Node } from './node.js';

/**
 * Returns the input channel that each output channel is copied from, if the node is a Gather with a constant list of
 * indices on axis 1. Returns undefined for any other node.
 */
export function findGatheredChannels(node: Node): number[] | undefined {
  const indices = node.typeUnlessExcluded === 'Gather' ? node.inputs[1]?.constant : undefined;
  const channels = indices && staticChannelCount(node.input);
  if (!channels || indices.dims.length !== 1) return undefined;
  if (normalizeAxis(node.number('axis', 0), node.input.dims?.length ?? 0) !== 1) return undefined;
  // A negative index counts from the end, just as a negative axis does.
  return indices.numbers().map((index) => normalizeAxis(index, channels));
}
