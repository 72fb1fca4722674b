import { affinesAfter } from '../graph/affine.js';
import { setWeights } from '../graph/layer.js';
import type { Node } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import { inherit, liveNodes, type Rewrite } from '../rewrite/rewrite.js';
import { lowers } from '../targets/settings.js';

/** The side of the square that each input pixel paints, where those squares tile the output exactly. */
function tileSide(node: Node, weight: Tensor): number | undefined {
  const [, , side, width] = weight.dims;
  const all = (name: string, value: number): boolean => node.ints(name)?.every((n) => n === value) ?? true;
  const tiles =
    weight.dims.length === 4 && side === width && String(node.ints('strides') ?? [1, 1]) === `${side},${side}`;
  const plain =
    all('pads', 0) && all('output_padding', 0) && all('dilations', 1) && !node.attributes.has('output_shape');
  return tiles && plain ? side : undefined;
}

/** A ConvTranspose whose kernel equals its stride becomes a 1×1 Conv and a DepthToSpace, which run in integers. */
export const lowerConvTransposes: Rewrite = {
  name: 'lower-conv-transposes',
  suits: lowers,
  apply(graph) {
    for (const node of liveNodes(graph, 'ConvTranspose')) {
      const x = node.input;
      const weight = node.inputs[1]?.constant;
      const bias = node.inputs[2];
      const side = weight?.type === 'float32' ? tileSide(node, weight) : undefined;
      if (!weight || !side || (bias && !bias.constant)) continue;
      const { affine, end } = affinesAfter(node.output, 1);
      const groups = node.number('group', 1);
      const area = side * side;
      const source = weight.floats();
      const biases = bias?.constant?.floats();
      const groupInputs = weight.dims[0] / groups;
      const groupOutputs = weight.dims[1];
      const rows = groups * groupOutputs * area;
      const weights = new Float32Array(weight.size);
      const shifts = new Float32Array(rows);
      for (let row = 0; row < rows; row++) {
        // Channels innermost is the order that moves fastest, but a group's rows must stay together.
        const [channel, place] =
          groups > 1 ? [Math.floor(row / area), row % area] : [row % groupOutputs, Math.floor(row / groupOutputs)];
        const first = Math.floor(channel / groupOutputs) * groupInputs;
        shifts[row] = (biases?.[channel] ?? 0) * affine.scale[channel] + affine.shift[channel];
        for (let i = 0; i < groupInputs; i++) {
          const at = ((first + i) * groupOutputs + (channel % groupOutputs)) * area + place;
          weights[row * groupInputs + i] = source[at] * affine.scale[channel];
        }
      }
      const conv = graph.add('Conv', [x], { group: groups, kernel_shape: [1, 1] }, `${node.id}_tiles`);

      setWeights(graph, conv, Tensor.from('float32', weights, [rows, groupInputs, 1, 1]), shifts);
      const tiles = inherit(conv, node);
      graph.replace(
        end,
        side > 1 ? graph.op('DepthToSpace', [tiles], { blocksize: side, mode: groups > 1 ? 'CRD' : 'DCR' }) : tiles,
      );
    }
  },
};
