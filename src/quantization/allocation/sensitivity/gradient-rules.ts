import { required } from '../../../common/errors.js';
import { sum } from '../../../common/math.js';
import { addPerChannelConstant, asAffine } from '../../../ir/graph/affine.js';
import { normalizeAxis, sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, asLayer, computeConvGeometry, createLazyTensor, type Layer } from '../../../ir/graph/layer.js';
import type { Attributes, Node, Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';

/** From the gradient of a node's result to that of one input, or nothing where it is not known. Sizes are all fixed. */
export type GradientRule = (graph: Graph, node: Node, gradient: Value, input: number) => Value | undefined;

const sizesOf = (value: Value | undefined): readonly number[] => value?.sampleDims ?? [];

export const reshapeLike = (graph: Graph, x: Value, like: Value): Value =>
  graph.op('Reshape', [x, graph.ints(sizesOf(like))]);

/** The node again, on other inputs. */
function again(graph: Graph, node: Node, inputs: readonly (Value | undefined)[], changes: Attributes = {}): Value {
  return graph.op(node.type, inputs, { ...Object.fromEntries(node.attributes), ...changes });
}

function unbroadcast(graph: Graph, gradient: Value, from: readonly number[], x: Value): Value {
  const sizes = sizesOf(x);
  if (String(sizes) === String(from)) return gradient;
  const axes = [...from.keys()].filter((axis) => from[axis] !== (sizes[axis - from.length + sizes.length] ?? 1));
  return reshapeLike(graph, axes.length ? graph.op('ReduceSum', [gradient, graph.ints(axes)]) : gradient, x);
}

function broadcasting(local: (graph: Graph, node: Node, gradient: Value, input: number) => Value): GradientRule {
  return (graph, node, gradient, input) =>
    unbroadcast(graph, local(graph, node, gradient, input), sizesOf(node.output), node.operands[input]);
}

const asNumbers = (graph: Graph, test: Value): Value => graph.op('Cast', [test], { to: DATA_TYPES.float32 });

/** It passes where the result is this input. */
const selecting = broadcasting((graph, node, gradient, input) =>
  graph.op('Mul', [gradient, asNumbers(graph, graph.op('Equal', [node.operands[input], node.output]))]),
);

const STEP = 2 ** -8;

/** For any function of each value by itself: its slope over a small step. */
function bySlope(stepFor: (graph: Graph, x: Value) => Value): GradientRule {
  return (graph, node, gradient, input) => {
    if (input) return undefined;
    const step = stepFor(graph, node.input);
    const moved = again(graph, node, node.inputs.with(0, graph.op('Add', [node.input, step])));
    return graph.op('Mul', [gradient, graph.op('Div', [graph.op('Sub', [moved, node.output]), step])]);
  };
}

/** The places that the values of `x` go to are found by sending its indices the same way. */
function scatteredBack(graph: Graph, x: Value, gradient: Value, send: (indices: Value) => Value): Value | undefined {
  const count = sampleElementCount(x);
  if (count >= 2 ** 24) return undefined;
  const flat = (value: Value): Value => graph.op('Reshape', [value, graph.ints([-1])]);
  // Counted from 1, so that padding, which is 0, lands on a spare place.
  const bounds = [1, count + 1, 1].map((bound) => graph.scalar(bound));
  const sent = send(reshapeLike(graph, graph.op('Range', bounds), x));
  const places = graph.op('Cast', [flat(sent)], { to: DATA_TYPES.int64 });
  const zeros = graph.op('ConstantOfShape', [graph.ints([count + 1])]);
  const adding: Attributes = graph.opset < 16 ? {} : { reduction: 'add' };
  const spread = graph.op('ScatterElements', [zeros, places, flat(gradient)], adding);
  return reshapeLike(graph, graph.slice(spread, 1, count + 1), x);
}

const byIndex: GradientRule = (graph, node, gradient, input) => {
  const others = node.inputs.slice(1, node.type === 'Pad' ? 2 : undefined);
  return input
    ? undefined
    : scatteredBack(graph, node.input, gradient, (indices) => again(graph, node, [indices, ...others]));
};

const maxPool: GradientRule = (graph, node, gradient) => {
  const flat = (x: Value): Value => graph.op('Reshape', [x, graph.ints([-1])]);
  const pool = required(again(graph, node, [node.input]).producer, 'pool');
  const places = graph.createValue('places');
  pool.setOutput(1, places);
  const zeros = graph.op('ConstantOfShape', [graph.ints([sampleElementCount(node.input)])]);
  return reshapeLike(graph, graph.op('ScatterElements', [zeros, flat(places), flat(gradient)]), node.input);
};

/** For pools, means and resizes, which spread a gradient about evenly over the pixels that each result came from. */
const resampling: GradientRule = (graph, node, gradient, input) => {
  const from = sizesOf(node.output);
  const to = sizesOf(node.input);
  if (input || from.length !== to.length) return undefined;
  const kernel = from.map((size, axis) => Math.max(1, Math.floor(size / to[axis])));
  const pools = from.length > 2 && product(kernel.slice(2)) > 1;
  const pooled = pools
    ? graph.op('AveragePool', [gradient], { kernel_shape: kernel.slice(2), strides: kernel.slice(2) })
    : gradient;
  const spread = graph.op('Resize', [pooled, undefined, undefined, graph.ints(to)]);
  return graph.op('Mul', [spread, graph.scalar(product(from) / product(to))]);
};

const reducing: GradientRule = (graph, node, gradient, input) => {
  const sizes = sizesOf(node.input);
  const listed = node.type.startsWith('Global')
    ? [...sizes.keys()].slice(2)
    : (node.ints('axes') ?? node.inputs[1]?.constant?.numbers());
  if (input || !listed?.length) return undefined;
  const axes = listed.map((axis) => normalizeAxis(axis, sizes.length));
  const keptSizes = graph.ints(sizes.map((size, axis) => (axes.includes(axis) ? 1 : size)));
  const kept = graph.op('Reshape', [gradient, keptSizes]);
  if (node.type === 'ReduceL2')
    return graph.op('Div', [graph.op('Mul', [kept, node.input]), graph.op('Reshape', [node.output, keptSizes])]);
  if (node.type.includes('Max')) {
    const isLargest = graph.op('Equal', [node.input, graph.op('Reshape', [node.output, keptSizes])]);
    return graph.op('Mul', [kept, asNumbers(graph, isLargest)]);
  }
  const share = node.type === 'ReduceSum' ? 1 : sampleElementCount(node.output) / sampleElementCount(node.input);
  return graph.op('Expand', [graph.op('Mul', [kept, graph.scalar(share)]), graph.ints(sizes)]);
};

/** As [inputs][outputs of one group][taps], with the taps reversed. */
function mirrored({ weight, outputs, groups, groupInputs, taps }: Layer): Tensor {
  const groupOutputs = outputs / groups;
  return createLazyTensor([groups * groupInputs, groupOutputs, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const result = new Float32Array(weight.size);
    for (let o = 0, at = 0; o < outputs; o++) {
      for (let i = 0; i < groupInputs; i++) {
        const end =
          ((Math.floor(o / groupOutputs) * groupInputs + i) * groupOutputs + (o % groupOutputs) + 1) * taps - 1;
        for (let t = 0; t < taps; t++) result[end - t] = source[at++];
      }
    }
    return result;
  });
}

const conv: GradientRule = (graph, node, gradient, input) => {
  const layer = asConv(node);
  if (input || !layer) return undefined;
  const map = sizesOf(node.input).slice(2);
  const { kernel, strides, dilations, padsBefore, padsAfter, output } = computeConvGeometry(layer, map);
  const spans = kernel.map((taps, axis) => (taps - 1) * dilations[axis]);
  const pads = [...padsBefore, ...padsAfter];
  const flipped = pads.map((pad, at) => spans[at % spans.length] - pad);
  const common = { group: layer.groups, dilations };
  // The runtime's Conv is many times as fast as its ConvTranspose.
  if (strides.every((stride) => stride === 1) && flipped.every((pad) => pad >= 0))
    return graph.op('Conv', [gradient, graph.constant(mirrored(layer))], { ...common, pads: flipped });
  const output_padding = map.map(
    (size, axis) => size + padsBefore[axis] + padsAfter[axis] - (output[axis] - 1) * strides[axis] - spans[axis] - 1,
  );
  return graph.op('ConvTranspose', [gradient, node.inputs[1]], { ...common, strides, pads, output_padding });
};

const convTranspose: GradientRule = (graph, node, gradient, input) => {
  if (input || node.attributes.has('output_shape') || node.text('auto_pad', '').startsWith('SAME')) return undefined;
  const window = [...node.attributes].filter(([name]) => name !== 'output_padding');
  return graph.op('Conv', [gradient, node.inputs[1]], Object.fromEntries(window));
};

const matMul: GradientRule = (graph, node, gradient, input) => {
  if (!input && sizesOf(node.inputs[1]).length === 1)
    return graph.op('Mul', [graph.op('Unsqueeze', [gradient, graph.ints([-1])]), node.inputs[1]]);
  if (node.operands.some((x) => sizesOf(x).length < 2)) return undefined;
  const other = node.operands[1 - input];
  const axes = [...sizesOf(other).keys()];
  const turned = graph.op('Transpose', [other], { perm: [...axes.slice(0, -2), ...axes.slice(-2).reverse()] });
  const x = node.operands[input];
  const sizes = [...sizesOf(node.output).slice(0, -2), ...sizesOf(x).slice(-2)];
  return unbroadcast(graph, graph.op('MatMul', input ? [turned, gradient] : [gradient, turned]), sizes, x);
};

const softmax: GradientRule = (graph, node, gradient) => {
  const total = graph.op('ReduceSum', [
    graph.op('Mul', [gradient, node.output]),
    graph.ints([node.number('axis', -1)]),
  ]);
  return graph.op('Mul', [node.output, graph.op('Sub', [gradient, total])]);
};

const logSoftmax: GradientRule = (graph, node, gradient) => {
  const total = graph.op('ReduceSum', [gradient, graph.ints([node.number('axis', -1)])]);
  return graph.op('Sub', [gradient, graph.op('Mul', [graph.op('Exp', [node.output]), total])]);
};

/** `gainDims` lays the gain along its axis. */
function normalizing(axesOf: (node: Node, rank: number) => { axes: number[]; gainDims?: number[] }): GradientRule {
  return (graph, node, gradient, input) => {
    if (input) return undefined;
    const { axes, gainDims } = axesOf(node, sizesOf(node.input).length);
    const mean = (x: Value): Value => graph.reduce('ReduceMean', x, axes, 1).output;
    const centred = (x: Value): Value => graph.op('Sub', [x, mean(x)]);
    const x = centred(node.input);
    const variance = graph.op('Add', [mean(graph.op('Mul', [x, x])), graph.scalar(node.number('epsilon', 1e-5))]);
    const gain = gainDims ? graph.op('Reshape', [node.inputs[1], graph.ints(gainDims)]) : node.inputs[1];
    const scaled = graph.op('Mul', [gradient, gain]);
    const along = graph.op('Mul', [x, graph.op('Div', [mean(graph.op('Mul', [scaled, x])), variance])]);
    return graph.op('Div', [graph.op('Sub', [centred(scaled), along]), graph.op('Sqrt', [variance])]);
  };
}

const axesFrom = (first: number, rank: number): number[] => Array.from({ length: rank - first }, (_, i) => first + i);

const concat: GradientRule = (graph, node, gradient, input) => {
  const axis = node.number('axis', 0);
  const sizes = node.operands.map((x) => sizesOf(x).at(axis) ?? 0);
  const start = sum(sizes.slice(0, input));
  return graph.slice(gradient, start, start + sizes[input], axis);
};

const topK: GradientRule = (graph, node, gradient, input) => {
  if (input) return undefined;
  const zeros = graph.op('ConstantOfShape', [graph.ints(sizesOf(node.input))]);
  return graph.op('ScatterElements', [zeros, node.outputs[1], gradient], { axis: node.number('axis', -1) });
};

/** Toward the map, as if each result came from the nearest pixel. Toward the grid, by its slope along each axis. */
const gridSample: GradientRule = (graph, node, gradient, input) => {
  const [map, grid] = node.operands;
  if (sizesOf(map).length !== 4) return undefined;
  if (!input)
    return scatteredBack(graph, map, gradient, (indices) => again(graph, node, [indices, grid], { mode: 'nearest' }));
  const slopes = [
    [STEP, 0],
    [0, STEP],
  ].map((step) => {
    const moved = again(graph, node, [map, graph.op('Add', [grid, graph.constant(Tensor.from('float32', step))])]);
    const change = graph.op('Mul', [gradient, graph.op('Sub', [moved, node.output])]);
    return graph.op('Transpose', [graph.op('ReduceSum', [change, graph.ints([1])])], { perm: [0, 2, 3, 1] });
  });
  return graph.op('Div', [graph.op('Concat', slopes, { axis: 3 }), graph.scalar(STEP)]);
};

const forAll = (operators: string, adjoint: GradientRule): [string, GradientRule][] =>
  operators.split(' ').map((name) => [name, adjoint]);

export const GRADIENT_RULES = new Map<string, GradientRule>([
  ...forAll(
    'Add Sum',
    broadcasting((_graph, _node, gradient) => gradient),
  ),
  ['Sub', broadcasting((graph, _, gradient, input) => (input ? graph.op('Neg', [gradient]) : gradient))],
  ['Mul', broadcasting((graph, node, gradient, input) => graph.op('Mul', [gradient, node.operands[1 - input]]))],
  [
    'Div',
    broadcasting((graph, node, gradient, input) => {
      const quotient = graph.op('Div', [gradient, node.operands[1]]);
      return input ? graph.op('Neg', [graph.op('Mul', [quotient, node.output])]) : quotient;
    }),
  ],
  [
    'Where',
    broadcasting((graph, node, gradient, input) =>
      graph.op('Where', [node.input, ...[1, 2].map((side) => (side === input ? gradient : graph.scalar(0)))]),
    ),
  ],
  ...forAll('Max Min Clip', selecting),
  ['Relu', (graph, node, gradient) => graph.op('Mul', [gradient, graph.op('Sign', [node.output])])],
  [
    'Sigmoid',
    (graph, { output }, gradient) =>
      graph.op('Mul', [graph.op('Mul', [gradient, output]), graph.op('Sub', [graph.scalar(1), output])]),
  ],
  ...forAll(
    'Abs Celu Cos Elu Erf Exp Gelu HardSigmoid HardSwish LeakyRelu Mish Neg PRelu Selu Sin Softplus Softsign Tanh',
    bySlope((graph) => graph.scalar(STEP)),
  ),
  // These are steepest near zero, so the step shrinks with the value.
  ...forAll(
    'Log Pow Reciprocal Sqrt',
    bySlope((graph, x) => graph.op('Add', [graph.op('Mul', [x, graph.scalar(STEP)]), graph.scalar(1e-20)])),
  ),
  ...forAll('Cast Identity Reshape Flatten Squeeze Unsqueeze', (graph, node, gradient) =>
    reshapeLike(graph, gradient, node.input),
  ),
  [
    'Transpose',
    (graph, node, gradient) => {
      const perm = node.ints('perm');
      return graph.op('Transpose', [gradient], perm ? { perm: perm.map((_, axis) => perm.indexOf(axis)) } : {});
    },
  ],
  ['Concat', concat],
  ['Expand', (graph, node, gradient) => unbroadcast(graph, gradient, sizesOf(node.output), node.input)],
  ...forAll('Slice Gather GatherElements GatherND Pad Tile DepthToSpace SpaceToDepth', byIndex),
  ['MaxPool', maxPool],
  ['TopK', topK],
  ['GridSample', gridSample],
  ...forAll('AveragePool Resize', resampling),
  ...forAll('GlobalAveragePool GlobalMaxPool ReduceL2 ReduceMax ReduceMean ReduceSum', reducing),
  ['Conv', conv],
  ['ConvTranspose', convTranspose],
  [
    'Gemm',
    (graph, node, gradient, input) => {
      if (input || node.number('transA', 0)) return undefined;
      if (asLayer(node)) return graph.op('MatMul', [gradient, node.inputs[1]]);
      return graph.op('Gemm', [gradient, node.inputs[1]], {
        transB: 1 - node.number('transB', 0),
        alpha: { float: node.number('alpha', 1) },
      });
    },
  ],
  ['MatMul', matMul],
  ['Softmax', softmax],
  ['LogSoftmax', logSoftmax],
  [
    'BatchNormalization',
    (graph, node, gradient, input) => {
      const affine = input ? undefined : asAffine(node, 1);
      return affine && graph.op('Mul', [gradient, addPerChannelConstant(graph, affine.scale, node.input, 1)]);
    },
  ],
  [
    'LayerNormalization',
    normalizing((node, rank) => ({ axes: axesFrom(normalizeAxis(node.number('axis', -1), rank), rank) })),
  ],
  [
    'InstanceNormalization',
    normalizing((_, rank) => ({ axes: axesFrom(2, rank), gainDims: [-1, ...axesFrom(2, rank).fill(1)] })),
  ],
]);
