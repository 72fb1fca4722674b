import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { samplePixelCount, staticChannelCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import {
  asConv,
  biasOrZeros,
  createLazyTensor,
  isPlain3x3,
  type Layer,
  selectWeightChannels,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { nearestUpsampleFactors } from '../../../ir/operators.js';
import { findInt8ConvRegion } from '../../patterns/int8-conv-region.js';
import { inheritNameAndPrecision, liveInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat, addSlice } from '../builders.js';

/** With fewer enlarged channels, putting the result together costs as much as the products that are spared. */
const LEAST_CHANNELS = 24;
/** Of the result. These channels' weights grow by seven ninths, and on a smaller map that buys too little time. */
const LEAST_PIXELS = 256;

function isEnlarged({ producer }: Value): boolean {
  return nearestUpsampleFactors(producer)?.every((factor) => factor % 2 === 0) ?? false;
}

/** The maps that a Concat stacks as the channels of this one, or else just this one. */
function partsOf(x: Value): Value[] {
  const { producer } = x;
  const stacks = producer?.op === 'Concat' && [1, -3].includes(producer.number('axis', 0));
  return stacks && x.soleConsumer && producer.operands.every((part) => staticChannelCount(part) && !part.constant)
    ? producer.operands
    : [x];
}

/** An enlarged map at half its size. */
function halved(graph: Graph, { producer }: Value): Value {
  const resize = required(producer, 'Resize');
  const scales = [1, 1, ...required(nearestUpsampleFactors(resize), 'factors').map((factor) => factor / 2)];
  if (scales.every((scale) => scale === 1)) return resize.input;
  const inputs = [resize.input, undefined, graph.constant(Tensor.from('float32', scales))];
  return graph.op('Resize', inputs, Object.fromEntries(resize.attributes));
}

/** A 2×2 kernel for each of the four results that lie where four small pixels meet. */
function cornerKernels(weight: Tensor): Tensor {
  const [outputs, inputs] = weight.dims;
  const kernels = outputs * inputs;
  return createLazyTensor([4 * outputs, inputs, 2, 2], () => {
    const source = weight.floats();
    const result = new Float32Array(16 * kernels);
    for (let corner = 0; corner < 4; corner++) {
      for (let tap = 0; tap < 9; tap++) {
        // Results start one pixel before the map, so tap k of corner c falls on small pixel (c + k) / 2.
        const y = ((corner >> 1) + Math.floor(tap / 3)) >> 1;
        const x = ((corner & 1) + (tap % 3)) >> 1;
        for (let k = 0; k < kernels; k++) result[(corner * kernels + k) * 4 + y * 2 + x] += source[k * 9 + tap];
      }
    }
    return result;
  });
}

function convolveSmall(graph: Graph, conv: Layer, maps: Value[], channels: number[]): Value {
  const { node, outputs } = conv;
  const bias = biasOrZeros(conv);
  const halves = maps.map((map) => halved(graph, map));
  const x = addConcat(graph, halves, 1);
  const small = graph.add('Conv', [x], { kernel_shape: [2, 2], pads: [1, 1, 1, 1] }, `${node.id}_corners`);
  const biases = Array.from({ length: 4 * outputs }, (_, row) => bias[row % outputs]);
  setWeights(graph, small, cornerKernels(selectWeightChannels(conv.weight, 1, channels)), biases);
  const framed = graph.op('DepthToSpace', [inheritNameAndPrecision(small, node)], { blocksize: 2 });
  return addSlice(graph, framed, [2, 3], [1, 1], [-1, -1]);
}

/**
 * After a nearest Resize by an even factor, a 3×3 window covers only 2×2 distinct pixels. So the Conv runs on the map
 * at half the size, with four products for nine. Channels that were not enlarged keep a Conv of their own.
 */
export const convolveBeforeResize: Rewrite = {
  name: 'convolve-before-resize',
  // It rounds partial results, which a budget would have to win back with layers in float.
  isEnabled: (settings) => usesLoweringsWithUint8(settings) && !settings.accuracyTarget,
  apply(graph, { target }) {
    const inside = findInt8ConvRegion(graph, target);
    for (const node of liveInt8Nodes(graph, 'Conv')) {
      const conv = asConv(node);

      const parts = partsOf(node.input);
      if (!conv || !inside.has(node) || !isPlain3x3(conv) || samplePixelCount(node.input) < LEAST_PIXELS) continue;
      const enlarged = parts.flatMap((part) =>
        new Array<boolean>(staticChannelCount(part) ?? 0).fill(isEnlarged(part)),
      );
      const [coarse, fine] = [true, false].map((kind) => [...enlarged.keys()].filter((c) => enlarged[c] === kind));
      if (coarse.length < LEAST_CHANNELS) continue;

      let result = convolveSmall(graph, conv, parts.filter(isEnlarged), coarse);
      if (fine.length) {
        const asTheyWere = parts.filter((part) => !isEnlarged(part));
        const x = addConcat(graph, asTheyWere, 1);
        const rest = graph.add('Conv', [x], Object.fromEntries(node.attributes), `${node.id}_rest`);
        Object.assign(rest, { name: rest.id, splitFromLabel: node.label });
        setWeights(graph, rest, selectWeightChannels(conv.weight, 1, fine));
        result = graph.op('Add', [rest.output, result]);
      }
      graph.replace(node.output, result);
    }
  },
};
