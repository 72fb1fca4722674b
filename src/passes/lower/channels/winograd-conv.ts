/**
 * Winograd's minimal filtering algorithm F(2, 3) (Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks",
 * 2016), applied along the height of a many-channel 3×3 Conv in a ResNet bottleneck.
 *
 * A *tile* is two output rows, which depend on four input rows. It takes four row convolutions instead of six. The
 * input transform forms four signed sums of input rows, four 1×3 Convs with transformed weights multiply them, and the
 * output transform sums those products into the two rows.
 *
 * Both transforms are depthwise Convs, because the runtime has no int8 Sub and a chain of Adds would round at each
 * step.
 */

import { allowsQuantizedValueRewrites } from '../../../backends/targets/settings.js';
import { roundUp } from '../../../common/math.js';
import { staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import {
  asConv,
  createLazyTensor,
  isDense3x3WithSamePadding,
  type Layer,
  setWeights,
} from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { iterateInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat, addDepthwiseFilter, addSlice } from '../builders.js';
import { WINOGRAD_DEFAULTS } from '../defaults.js';

/**
 * The four products. Each adds two of a tile's four padded `inputRows` with `signs`, and convolves the sum with a mix
 * of the kernel's top, middle and bottom rows.
 */
const PRODUCTS = [
  { inputRows: [0, 2], signs: [1, -1], kernelRowMix: [1, 0, 0] },
  { inputRows: [1, 2], signs: [1, 1], kernelRowMix: [0.5, 0.5, 0.5] },
  { inputRows: [1, 2], signs: [-1, 1], kernelRowMix: [0.5, -0.5, 0.5] },
  { inputRows: [1, 3], signs: [1, -1], kernelRowMix: [0, 0, 1] },
];
/** The coefficients of the four products in each of the two output rows. */
const OUTPUT_TRANSFORM = [
  [1, 1, 1, 0],
  [0, 1, -1, -1],
];
/** The index of the product that carries the bias. Both output rows add it with a coefficient of 1. */
const PRODUCT_WITH_BIAS = 1;

/** Returns whether a Conv is an ungrouped, size-preserving 3×3 that is large enough to get faster. */
function isProfitable(conv: Layer, [height, width]: readonly number[]): boolean {
  const { minChannelProductOverSum, minPixels } = WINOGRAD_DEFAULTS;
  // The saved multiplications grow with input × output channels, and the added transforms with their sum.
  const channelProductOverSum =
    (conv.inputChannelsPerGroup * conv.outputChannels) / (conv.inputChannelsPerGroup + conv.outputChannels);
  return (
    isDense3x3WithSamePadding(conv) &&
    channelProductOverSum >= minChannelProductOverSum &&
    height > 1 &&
    height * width >= minPixels
  );
}

/** Returns 1×3 weights that are a linear combination of the three rows of each 3×3 kernel. */
function mixKernelRows(
  { weight, outputChannels, inputChannelsPerGroup }: Layer,
  [top, middle, bottom]: number[],
): Tensor {
  return createLazyTensor([outputChannels, inputChannelsPerGroup, 1, 3], () => {
    const source = weight.floats();
    const result = new Float32Array(weight.size / 3);
    for (let kernel = 0; kernel < outputChannels * inputChannelsPerGroup; kernel++) {
      for (let column = 0; column < 3; column++) {
        const topIndex = 9 * kernel + column;
        result[3 * kernel + column] =
          top * source[topIndex] + middle * source[topIndex + 3] + bottom * source[topIndex + 6];
      }
    }
    return result;
  });
}

/** Adds the input transform and the 1×3 Conv of each product. Each result has one row per pair of output rows. */
function addProducts(graph: Graph, conv: Layer, height: number): Value[] {
  const { node } = conv;
  const tileCount = Math.ceil(height / 2);
  return PRODUCTS.map(({ inputRows: [firstRow, secondRow], signs, kernelRowMix }, index) => {
    // Row r of tile t is input row 2t + r - 1, and rows outside the input are zero.
    const padTop = 1 - firstRow;
    const padBottom = Math.max(0, 2 * (tileCount - 1) + secondRow - height);
    const attributes = { strides: [2, 1], dilations: [secondRow - firstRow, 1], pads: [padTop, 0, padBottom, 0] };
    const filter = { channelCount: conv.inputChannelsPerGroup, coefficients: signs, kernelShape: [2, 1] };
    const rowSums = addDepthwiseFilter(graph, node.input, filter, attributes, `${node.id}_inputs`);

    const rowConv = graph.addNode('Conv', [rowSums], { kernel_shape: [1, 3], pads: [0, 1, 0, 1] }, `${node.id}_part`);
    rowConv.name = rowConv.id;
    rowConv.layer = node.layer;
    const bias = index === PRODUCT_WITH_BIAS ? conv.bias?.floats() : undefined;
    setWeights(graph, rowConv, mixKernelRows(conv, kernelRowMix), bias);
    return rowConv.output;
  });
}

/**
 * Interleaves the maps of the even and the odd output rows. The runtime keeps int8 feature maps channels-last, so the
 * two Transposes cancel against those that it inserts.
 */
function interleaveRows(
  graph: Graph,
  evenAndOdd: Value[],
  channelCount: number,
  [height, width]: readonly number[],
): Value {
  const channelsLast = graph.op('Transpose', [addConcat(graph, evenAndOdd, 3)], { perm: [0, 2, 3, 1] });
  const interleaved = graph.op('Reshape', [channelsLast, graph.ints([0, roundUp(height, 2), width, channelCount])]);
  const cropped = height % 2 ? addSlice(graph, interleaved, [1], [0], [height]) : interleaved;
  return graph.op('Transpose', [cropped], { perm: [0, 3, 1, 2] });
}

/**
 * Returns the Relu or Clip(0, M) after a Conv in the middle of a bottleneck: Conv, ReLU, 1×1 Conv, Add. Winograd's
 * extra roundings cost a layer 3 to 5 dB of SQNR, which is harmless only there, where the 1×1 Conv averages the noise
 * and the residual dominates.
 */
function matchBottleneckRelu({ output }: Node): Node | undefined {
  const relu = output.soleConsumer;
  const expansion = isReluLike(relu) ? asConv(relu?.output.soleConsumer) : undefined;
  return expansion?.kernelPositions === 1 && expansion.node.output.soleConsumer?.typeUnlessExcluded === 'Add'
    ? relu
    : undefined;
}

/** Rewrites each large int8 bottleneck 3×3 Conv whose input has a static height and width. */
export const winogradConv: Rewrite = {
  name: 'winograd-conv',
  // Quantizing the transformed rows and the products adds error, so this is off if the user has set an accuracy target.
  // `hasSaturatingInt16Accumulation` limits the rewrite to targets that may be x64 CPUs without VNNI. With VNNI,
  // multiplications are so cheap that the transforms cost more than they save.
  isEnabled: (settings) =>
    allowsQuantizedValueRewrites(settings) &&
    !settings.accuracyTarget &&
    settings.target.hasSaturatingInt16Accumulation,
  apply(graph) {
    for (const node of iterateInt8Nodes(graph, 'Conv')) {
      const conv = asConv(node);
      const spatialDims = staticSpatialDims(node.input);
      const relu = matchBottleneckRelu(node);
      if (!conv || !spatialDims || !relu || !isProfitable(conv, spatialDims)) continue;
      const [height, width] = spatialDims;
      // With the products side by side, a 1×4 filter dilated by the width reads the same pixel of each.
      const products = addConcat(graph, addProducts(graph, conv, height), 3);
      const evenAndOdd = OUTPUT_TRANSFORM.map((coefficients) => {
        const filter = { channelCount: conv.outputChannels, coefficients, kernelShape: [1, 4] };
        const rows = addDepthwiseFilter(graph, products, filter, { dilations: [1, width] }, `${node.id}_row`);
        return graph.op(relu.type, [rows, ...relu.inputs.slice(1)]);
      });
      graph.replace(relu.output, interleaveRows(graph, evenAndOdd, conv.outputChannels, spatialDims));
    }
  },
};
