import { usesLowerings } from '../../../../backends/targets/settings.js';
import { addAffineAsConv, uniformAffine } from '../../../../ir/graph/affine.js';
import { sameChannels, staticChannelCount, staticSpatialDims } from '../../../../ir/graph/dims.js';
import type { Node, Value } from '../../../../ir/graph/node.js';
import { findDequantizeProducer } from '../../../../ir/graph/qdq.js';
import { isLinearResize, isReluLike } from '../../../../ir/operators.js';
import type { Rewrite } from '../../../../passes/rewrite.js';
import { findFloatNodes } from './float-nodes.js';

/** The runtime's kernel works on a block of channels. With fewer than this, most of it is idle. */
const LEAST_CHANNELS = 16;

function enlargesByWholeFactors({ input, inputs, output }: Node): boolean {
  const from = staticSpatialDims(input);
  const factors = from ? staticSpatialDims(output)?.map((size, axis) => size / from[axis]) : undefined;
  return (factors ?? inputs[2]?.constant?.numbers())?.every(Number.isInteger) ?? false;
}

/** A float Conv leaves its result in blocks of channels, and sums and rectifiers keep it so. */
function isInBlocks(x: Value): boolean {
  let node = x.producer;
  while (node && (isReluLike(node) || node.op === 'Add')) node = node.input.producer;
  return node?.type === 'Conv';
}

function gainsByIt(resize: Node): boolean {
  const { input, output } = resize;
  if (!isLinearResize(resize) || input.dims?.length !== 4 || resize.number('antialias', 0)) return false;
  const keepsPlanes = sameChannels(input, output) && input.dims[0] === output.dims?.[0];
  // After an integer kernel the map is channels-last, which is as fast.
  if (findDequantizeProducer(input) || isInBlocks(input)) return false;
  return keepsPlanes && (staticChannelCount(input) ?? 0) >= LEAST_CHANNELS && enlargesByWholeFactors(resize);
}

/** A linear Resize is several times as fast on blocks of channels. A Conv that changes nothing has the runtime lay the map out so. */
export const resizeInNchwc: Rewrite = {
  name: 'resize-in-nchwc',
  isEnabled: (settings) => usesLowerings(settings) && settings.target.costs.floatBlock > 1,
  apply(graph) {
    for (const resize of findFloatNodes(graph, 'Resize'))
      if (gainsByIt(resize))
        resize.setInput(
          0,
          addAffineAsConv(
            graph,
            resize.input,
            uniformAffine(staticChannelCount(resize.input) ?? 0),
            `${resize.id}_blocks`,
          ),
        );
  },
};
