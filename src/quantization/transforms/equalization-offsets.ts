/**
 * Chooses the per-channel offsets of cross-layer equalization.
 *
 * A tensor with negative values may get a symmetric range. A channel that is not centered on zero then wastes part of
 * that range. Subtracting its midpoint in the producer's bias, and adding it back in the readers' biases, costs nothing
 * at run time.
 *
 * The *channel map* comes from trace-channels.ts. It gives each tensor's channel axis, and says which tensors can be
 * offset. Its `transformSources` are those whose producer can apply an offset itself, as a layer does in its bias.
 */

import { isIdentityAffine } from '../../ir/graph/affine.js';
import { staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import { propagateChannels } from './channel-flow.js';
import type { ChannelMap } from './trace-channels.js';

/** The value that is subtracted from each channel, by tensor name. A node's id is the name of its first output. */
type OffsetsByTensor = Map<string, Float64Array>;

/** Returns the offsets that each of a node's outputs inherits from its inputs, or undefined if they inherit none. */
function propagateOffsets(node: Node, channelMap: ChannelMap, offsets: OffsetsByTensor): Float64Array[] | undefined {
  if (!node.operands.some(({ name }) => offsets.has(name))) return undefined;
  const axis = channelMap.tensors.get(node.id)?.axis ?? 0;
  const getOffsetsOrZeros = (value: Value): Float64Array =>
    offsets.get(value.name) ?? new Float64Array(staticAxisSize(value, axis) ?? 0);
  if (node.typeUnlessExcluded === 'Add')
    return [node.operands.map(getOffsetsOrZeros).reduce((a, b) => a.map((offset, c) => offset + b[c]))];
  if (node.typeUnlessExcluded === 'Concat')
    return [Float64Array.from(node.operands.flatMap((value) => [...getOffsetsOrZeros(value)]))];

  const inputChannels = channelMap.tensors.get(node.input.name);
  const inputOffsets = offsets.get(node.input.name);
  if (!inputChannels || !inputOffsets) return undefined;
  // `propagateChannels` carries `classes`, one id per channel, through a node. Giving it the channel indices as ids
  // shows which input channel each output channel comes from.
  const channelIndices = inputChannels.classes.map((_, c) => c);
  const flow = propagateChannels(node, { axis: inputChannels.axis, classes: channelIndices });
  return flow?.outputs.map(({ classes }) => Float64Array.from(classes, (c) => inputOffsets[c]));
}

/**
 * Returns the value to subtract from each channel of the tensors that have negative values, so that the channel is
 * centered on zero.
 */
export function chooseEqualizationOffsets(
  graph: Graph,
  channelMap: ChannelMap,
  channelRanges: ReadonlyMap<string, ChannelRanges>,
): OffsetsByTensor {
  const offsets: OffsetsByTensor = new Map();
  // `floatAffines` are the chains of float nodes that scale and shift each channel. An identity chain is a Mul by 1,
  // which exists only to apply equalization scales. An offset there would cost an extra Add.
  const scaleOnlyOutputs = new Set(
    channelMap.floatAffines.filter(({ affine }) => isIdentityAffine(affine)).map(({ output }) => output),
  );
  const canTakeOffsets = ({ name }: Value): boolean =>
    channelMap.transformSources.has(name) && !channelMap.tensorsWithoutOffsets.has(name) && !scaleOnlyOutputs.has(name);

  for (const node of graph.nodes()) {
    if (!node.results.length || !channelMap.tensors.has(node.id)) continue;
    const ranges = channelRanges.get(node.id);
    if (channelMap.transformSources.has(node.id)) {
      if (ranges?.hasNegativeValues && canTakeOffsets(node.output)) offsets.set(node.id, ranges.centre);
      continue;
    }
    // If only this Add reads an operand, and the operand is not quantized itself, the operand can take whichever
    // offsets center the sum.
    const freeOperand =
      node.typeUnlessExcluded === 'Add' &&
      node.operands.find(
        (operand) => canTakeOffsets(operand) && operand.soleConsumer && !channelRanges.has(operand.name),
      );
    if (freeOperand && ranges?.hasNegativeValues && node.inputs[0] !== node.inputs[1]) {
      const otherOffsets = propagateOffsets(node, channelMap, offsets)?.[0];
      const remainingOffsets = ranges.centre.map((midpoint, c) => midpoint - (otherOffsets?.[c] ?? 0));
      offsets.set(freeOperand.name, remainingOffsets);
    }
    for (const [index, outputOffsets] of propagateOffsets(node, channelMap, offsets)?.entries() ?? [])
      offsets.set(node.results[index].name, outputOffsets);
  }
  return offsets;
}
