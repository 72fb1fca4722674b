import type { Graph } from '../graph/graph.js';
import { asConv, computedTensor, type Layer, setWeights, windowOf } from '../graph/layer.js';
import type { Attributes, Value } from '../graph/node.js';
import { product, Tensor } from '../graph/tensor.js';
import { isRectifier } from '../targets/operators.js';
import { hasFixedSizes, liveNodes } from './rewrite.js';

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

/** Of inputs × outputs / (inputs + outputs). In a narrower layer the sums cost as much as the products that they spare. */
const LEAST_WIDTH = 64;
/** The weights grow by a third. On a smaller map that buys too little time. */
const LEAST_PIXELS = 144;

function pays(conv: Layer, shape: readonly number[]): boolean {
  const { kernel, strides, dilations, padsBefore, padsAfter } = windowOf(conv, shape.slice(2));
  const plain = [conv.groups, ...strides, ...dilations, ...padsBefore, ...padsAfter].every((value) => value === 1);
  const width = (conv.groupInputs * conv.outputs) / (conv.groupInputs + conv.outputs);
  return (
    plain && String(kernel) === '3,3' && width >= LEAST_WIDTH && shape[2] > 1 && product(shape.slice(2)) >= LEAST_PIXELS
  );
}

function shaped(value: Value, shape: readonly number[]): Value {
  return Object.assign(value, { shape });
}

/** As a depthwise Conv: the runtime has no integer Sub, and a chain of Adds would round at each step. */
function signedSum(graph: Graph, x: Value, signs: number[], axis: 0 | 1, attributes: Attributes, hint: string): Value {
  const [channels, kernel] = [x.shape?.[1] ?? 0, [1, 1].with(axis, signs.length)];
  const weights = new Float32Array(channels * signs.length).map((_, at) => signs[at % signs.length]);
  const node = graph.add('Conv', [x], { group: channels, kernel_shape: kernel, ...attributes }, hint);
  setWeights(graph, node, Tensor.from('float32', weights, [channels, 1, ...kernel]));
  return Object.assign(node, { helper: true, name: node.id }).output;
}

function mixedKernel({ weight, outputs, groupInputs }: Layer, [top, middle, bottom]: number[]): Tensor {
  return computedTensor([outputs, groupInputs, 1, 3], () => {
    const [source, result] = [weight.floats(), new Float32Array(weight.size / 3)];
    for (let to = 0; to < result.length; to++) {
      const from = 3 * to - 2 * (to % 3);
      result[to] = top * source[from] + middle * source[from + 3] + bottom * source[from + 6];
    }
    return result;
  });
}

function productsOf(graph: Graph, conv: Layer, shape: readonly number[]): Value[] {
  const { node } = conv;
  const pairs = Math.ceil(shape[2] / 2);
  return PRODUCTS.map(({ rows: [first, second], signs, kernel }, index) => {
    const pads = [1 - first, 0, Math.max(0, 2 * (pairs - 1) + second - shape[2]), 0];
    const window = { strides: [2, 1], dilations: [second - first, 1], pads };
    const x = shaped(signedSum(graph, node.input, signs, 0, window, `${node.id}_inputs`), shape.with(2, pairs));
    const part = graph.add('Conv', [x], { kernel_shape: [1, 3], pads: [0, 1, 0, 1] }, `${node.id}_part`);
    part.name = `${node.label}_part${index + 1}`;
    setWeights(graph, part, mixedKernel(conv, kernel), index === BIASED ? conv.bias?.floats() : undefined);
    return shaped(part.output, [shape[0], conv.outputs, pairs, shape[3]]);
  });
}

function sideBySide(graph: Graph, maps: Value[]): Value {
  const { shape = [] } = maps[0];
  return shaped(graph.op('Concat', maps, { axis: 3 }), shape.with(3, maps.length * shape[3]));
}

/** The runtime keeps integer maps channels-last, so the two Transposes cancel against its own. */
function interleaved(graph: Graph, rows: Value[], [, channels, height, width]: readonly number[]): Value {
  const pixels = graph.op('Transpose', [sideBySide(graph, rows)], { perm: [0, 2, 3, 1] });
  const even = graph.op('Reshape', [pixels, graph.ints([0, -1, width, channels])]);
  const map = height % 2 ? graph.op('Slice', [even, graph.ints([0]), graph.ints([height]), graph.ints([1])]) : even;
  return graph.op('Transpose', [map], { perm: [0, 3, 1, 2] });
}

/** A wide 3×3 Conv makes two rows from four products of rows, where it took six. */
export function shareRowProducts(graph: Graph): void {
  if (!hasFixedSizes(graph)) return;
  for (const node of liveNodes(graph, 'Conv')) {
    const [conv, { shape }] = [asConv(node), node.input];
    if (!conv || !shape || !pays(conv, shape)) continue;
    const products = productsOf(graph, conv, shape);
    const stacked = sideBySide(graph, products);
    const rectifier = isRectifier(node.output.soleConsumer) ? node.output.soleConsumer : undefined;
    const rows = OUTPUT_ROWS.map((signs) => {
      const sum = signedSum(graph, stacked, signs, 1, { dilations: [1, shape[3]] }, `${node.id}_row`);
      const row = shaped(sum, products[0].shape ?? []);
      return rectifier ? graph.op(rectifier.type, [row, ...rectifier.inputs.slice(1)]) : row;
    });
    graph.replace((rectifier ?? node).output, interleaved(graph, rows, shape.with(1, conv.outputs)));
  }
}
