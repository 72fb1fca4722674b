import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import { roundUp } from '../../../common/math.js';
import { staticSpatialDims } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, createLazyTensor, isPlain3x3, type Layer, setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { isReluLike } from '../../../ir/operators.js';
import { liveInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addConcat, addDepthwiseFilter, addSlice } from '../builders.js';

/**
 * Winograd's F(2, 3). Two output rows read four padded input rows. Each product is a signed sum of two of those,
 * convolved with a mix of the kernel's three rows.
 */
const PRODUCTS = [
  { rows: [0, 2], signs: [1, -1], kernel: [1, 0, 0] },
  { rows: [1, 2], signs: [1, 1], kernel: [0.5, 0.5, 0.5] },
  { rows: [1, 2], signs: [-1, 1], kernel: [0.5, -0.5, 0.5] },
  { rows: [1, 3], signs: [1, -1], kernel: [0, 0, 1] },
];
/** Each output row, as a signed sum of the products. */
const OUTPUT_ROWS = [
  [1, 1, 1, 0],
  [0, 1, -1, -1],
];
/** Both rows add this product, so it carries the bias. */
const BIASED = 1;

/**
 * Of inputs × outputs / (inputs + outputs): the products that are spared grow with the first and the added sums with the
 * second. A depthwise value costs about as much as twenty dense products, so they break even near here.
 */
const LEAST_WIDTH = 64;
/** The weights grow by a third. On a smaller map, reading them takes as long as multiplying by them. */
const LEAST_PIXELS = 144;

function pays(conv: Layer, [height, columns]: readonly number[]): boolean {
  const width = (conv.groupInputs * conv.outputs) / (conv.groupInputs + conv.outputs);
  return isPlain3x3(conv) && width >= LEAST_WIDTH && height > 1 && height * columns >= LEAST_PIXELS;
}

function mixedKernel({ weight, outputs, groupInputs }: Layer, [top, middle, bottom]: number[]): Tensor {
  return createLazyTensor([outputs, groupInputs, 1, 3], () => {
    const source = weight.floats();
    const result = new Float32Array(weight.size / 3);
    for (let to = 0; to < result.length; to++) {
      const from = 3 * to - 2 * (to % 3);
      result[to] = top * source[from] + middle * source[from + 3] + bottom * source[from + 6];
    }
    return result;
  });
}

function productsOf(graph: Graph, conv: Layer, height: number): Value[] {
  const { node } = conv;
  const pairs = Math.ceil(height / 2);
  return PRODUCTS.map(({ rows: [first, second], signs, kernel }, index) => {
    const pads = [1 - first, 0, Math.max(0, 2 * (pairs - 1) + second - height), 0];
    const window = { strides: [2, 1], dilations: [second - first, 1], pads };
    const filter = { channels: conv.groupInputs, taps: signs, kernel: [2, 1] };
    const x = addDepthwiseFilter(graph, node.input, filter, window, `${node.id}_inputs`);
    const part = graph.add('Conv', [x], { kernel_shape: [1, 3], pads: [0, 1, 0, 1] }, `${node.id}_part`);
    Object.assign(part, { name: part.id, splitFromLabel: node.label });
    setWeights(graph, part, mixedKernel(conv, kernel), index === BIASED ? conv.bias?.floats() : undefined);
    return part.output;
  });
}

/** The runtime keeps integer maps channels-last, so the two Transposes cancel against its own. */
function interleaved(graph: Graph, rows: Value[], channels: number, [height, width]: readonly number[]): Value {
  const pixels = graph.op('Transpose', [addConcat(graph, rows, 3)], { perm: [0, 2, 3, 1] });
  const even = graph.op('Reshape', [pixels, graph.ints([0, roundUp(height, 2), width, channels])]);
  const map = height % 2 ? addSlice(graph, even, [1], [0], [height]) : even;
  return graph.op('Transpose', [map], { perm: [0, 3, 1, 2] });
}

/**
 * The Relu after the middle layer of a bottleneck. The extra roundings cost a layer 3 to 5 dB, which is small only
 * here, on a branch that a 1×1 Conv averages and a residual sum outweighs.
 */
function bottleneckRectifier({ output }: Node): Node | undefined {
  const rectifier = output.soleConsumer;
  const expansion = isReluLike(rectifier) ? asConv(rectifier?.output.soleConsumer) : undefined;
  return expansion?.taps === 1 && expansion.node.output.soleConsumer?.op === 'Add' ? rectifier : undefined;
}

/**
 * A bottleneck's wide 3×3 Conv makes two rows from four products of rows, where it took six. The signed sums are
 * depthwise Convs: the runtime has no integer Sub, and a chain of Adds would round at each step.
 */
export const winogradConv: Rewrite = {
  name: 'winograd-conv',
  // It rounds partial results, and with VNNI the products are so cheap that the sums cost more than they spare.
  isEnabled: (settings) =>
    usesLoweringsWithUint8(settings) && !settings.accuracyTarget && settings.target.pairSumsSaturate,
  apply(graph) {
    for (const node of liveInt8Nodes(graph, 'Conv')) {
      const conv = asConv(node);
      const map = staticSpatialDims(node.input);
      const rectifier = bottleneckRectifier(node);
      if (!conv || !map || !rectifier || !pays(conv, map)) continue;
      const stacked = addConcat(graph, productsOf(graph, conv, map[0]), 3);
      const rows = OUTPUT_ROWS.map((signs) => {
        const filter = { channels: conv.outputs, taps: signs, kernel: [1, 4] };
        const sum = addDepthwiseFilter(graph, stacked, filter, { dilations: [1, map[1]] }, `${node.id}_row`);
        return graph.op(rectifier.type, [sum, ...rectifier.inputs.slice(1)]);
      });
      graph.replace(rectifier.output, interleaved(graph, rows, conv.outputs, map));
    }
  },
};
