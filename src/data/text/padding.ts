/**
 * Replaces the padding tokens of a sample with real tokens, while leaving them masked. The outputs at real positions
 * stay the same, but the padding token's activations no longer affect the calibration ranges. A "feed" holds the input
 * tensors of one model run.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, type TensorData } from '../../ir/graph/tensor.js';

/** Whether a value serves as the indices of a Gather, as token ids do, possibly after a Cast or a Reshape. */
export function isGatherIndex(value: Value): boolean {
  return [...value.consumers].some((node) =>
    node.type === 'Gather'
      ? node.inputs[1] === value
      : ['Cast', 'Reshape'].includes(node.type) && node.input === value && isGatherIndex(node.output),
  );
}

/**
 * Overwrites the masked positions of a [batch, sequence] tensor by cycling through the unmasked ones of the same row.
 */
function replaceMaskedTokens(tensor: TensorData, mask: Float32Array): TensorData {
  const sequenceLength = tensor.dims[1];
  const data = tensor.data.slice();
  for (let rowStart = 0; rowStart < mask.length; rowStart += sequenceLength) {
    const positions = Array.from({ length: sequenceLength }, (_, i) => rowStart + i);
    const unmasked = positions.filter((position) => mask[position]);
    if (!unmasked.length) continue;
    const masked = positions.filter((position) => !mask[position]);
    for (const [index, position] of masked.entries()) data[position] = data[unmasked[index % unmasked.length]];
  }
  return { ...tensor, data };
}

/**
 * Returns a function that replaces the padding in a feed, or returns the feed itself if it has no padding. Returns
 * undefined instead of a function if the model lacks token ids or an input that could be their mask.
 */
export function createPaddingReplacer({ inputs }: Graph): ((feed: NamedTensors) => NamedTensors) | undefined {
  const idInputs = inputs.filter(isGatherIndex);
  const possibleMaskInputs = inputs.filter((input) => !idInputs.includes(input) && input.declared?.dims?.length === 2);
  if (!idInputs.length || !possibleMaskInputs.length) return undefined;
  return (feed) => {
    const dims = feed[idInputs[0]?.name]?.dims;
    const hasShapeOfIds = ({ name }: Value): boolean => dims?.length === 2 && String(feed[name].dims) === String(dims);
    const mask = possibleMaskInputs
      .filter(hasShapeOfIds)
      .map(({ name }) => asFloats(feed[name]))
      .find((values) => values.every((value) => value === 0 || value === 1));
    if (!mask?.includes(0)) return feed;
    return {
      ...feed,
      ...Object.fromEntries(
        idInputs.filter(hasShapeOfIds).map(({ name }) => [name, replaceMaskedTokens(feed[name], mask)]),
      ),
    };
  };
}
