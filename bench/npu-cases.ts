// One small use of each operator, for npu-operators.ts. Each takes a feature map of 1×16×12×12, and returns one with 16 channels.

import { createUniformNoise } from '../src/common/math.js';
import type { Graph } from '../src/ir/graph/graph.js';
import type { Attributes, Value } from '../src/ir/graph/node.js';
import { product, Tensor } from '../src/ir/graph/tensor.js';
import { DATA_TYPES } from '../src/ir/onnx/tensors.js';

export type OperatorCase = (graph: Graph, x: Value) => Value;

export const CASE_SHAPE = [1, 16, 12, 12];

/** Adds a constant with values within `amplitude` of `centre`. */
export function addNoise(graph: Graph, dims: number[], amplitude = 0.2, centre = 0): Value {
  const values = createUniformNoise(product(dims), graph.values().length, amplitude).map((value) => centre + value);
  return graph.constant(Tensor.from('float32', values, dims));
}

const unary =
  (type: string, attributes: Attributes = {}): OperatorCase =>
  (graph, x) =>
    graph.op(type, [x], attributes);
/** Returns a tensor that depends on `x`, and lies between 1 and 2. */
const toPositive: OperatorCase = (graph, x) => graph.op('Add', [graph.op('Sigmoid', [x]), graph.scalar(1)]);
const onPositive =
  (type: string): OperatorCase =>
  (graph, x) =>
    graph.op(type, [toPositive(graph, x)]);
const binary =
  (type: string): OperatorCase =>
  (graph, x) =>
    graph.op(type, [x, toPositive(graph, graph.op('Neg', [x]))]);
const withInts =
  (type: string, ...lists: number[][]): OperatorCase =>
  (graph, x) =>
    graph.op(type, [x, ...lists.map((list) => graph.ints(list))]);
const restoreShape = (graph: Graph, x: Value): Value => graph.op('Reshape', [x, graph.ints(CASE_SHAPE)]);
/** Applies a Sigmoid in another shape, so that the runtime cannot cancel the two changes of shape. */
const reshaped =
  (build: OperatorCase): OperatorCase =>
  (graph, x) =>
    restoreShape(graph, graph.op('Sigmoid', [build(graph, x)]));
/** Zeroes `x` where a condition fails. The output is continuous in `x` if the condition changes at zero. */
const selectedBy =
  (condition: OperatorCase): OperatorCase =>
  (graph, x) =>
    graph.op('Where', [condition(graph, x), x, graph.scalar(0)]);
const comparedWith =
  (type: string, bound = 0): OperatorCase =>
  (graph, x) =>
    graph.op(type, [x, graph.scalar(bound)]);
const joinedBy = (type: string): OperatorCase =>
  selectedBy((graph, x) =>
    graph.op(type, [comparedWith('Greater')(graph, x), comparedWith('GreaterOrEqual')(graph, x)]),
  );
const normalized =
  (type: string, dims: number[], attributes: Attributes = {}): OperatorCase =>
  (graph, x) =>
    graph.op(type, [x, addNoise(graph, dims, 0.5, 1), addNoise(graph, dims)], attributes);

const WINDOW = { kernel_shape: [3, 3], strides: [2, 2], pads: [1, 1, 1, 1] };
const UNARY_TYPES = [
  'Abs',
  'Cos',
  'Elu',
  'Exp',
  'Gelu',
  'GlobalAveragePool',
  'GlobalMaxPool',
  'HardSigmoid',
  'HardSwish',
  'Identity',
  'LeakyRelu',
  'LogSoftmax',
  'Neg',
  'Relu',
  'Sigmoid',
  'Sin',
  'Softmax',
  'Tanh',
  'Atan',
  'Mish',
  'Floor',
  'Ceil',
  'Round',
  'Sign',
];

/** The cases of the operators that reach the NPU as they are. */
export const NATIVE_CASES: Record<string, OperatorCase> = {
  ...Object.fromEntries([
    ...UNARY_TYPES.map((type) => [type, unary(type)]),
    ...['Log', 'Reciprocal', 'Sqrt'].map((type) => [type, onPositive(type)]),
    ...['Add', 'Div', 'Max', 'Min', 'Mul', 'Sub'].map((type) => [type, binary(type)]),
    ...['ReduceMax', 'ReduceMean', 'ReduceMin', 'ReduceSum'].map((type) => [type, withInts(type, [3])]),
    ...['Greater', 'GreaterOrEqual', 'Less', 'LessOrEqual'].map((type) => [type, selectedBy(comparedWith(type))]),
    ...['And', 'Or'].map((type) => [type, joinedBy(type)]),
  ]),
  ArgMax: (graph, x) =>
    graph.op('Add', [x, graph.op('Cast', [graph.op('ArgMax', [x], { axis: 3 })], { to: DATA_TYPES.float32 })]),
  AveragePool: unary('AveragePool', WINDOW),
  Cast: (graph, x) =>
    graph.op('Mul', [x, graph.op('Cast', [comparedWith('Greater')(graph, x)], { to: DATA_TYPES.float32 })]),
  Clip: (graph, x) => graph.op('Clip', [graph.op('Neg', [x]), graph.scalar(0), graph.scalar(1)]),
  Concat: (graph, x) => graph.op('Concat', [x, toPositive(graph, x)], { axis: 2 }),
  Conv: (graph, x) => graph.op('Conv', [x, addNoise(graph, [16, 4, 3, 3])], { group: 4, dilations: [2, 2] }),
  ConvTranspose: (graph, x) => graph.op('ConvTranspose', [x, addNoise(graph, [16, 16, 2, 2])], { strides: [2, 2] }),
  CumSum: (graph, x) => graph.op('CumSum', [x, graph.scalar(3, 'int64')]),
  DepthToSpace: reshaped(unary('DepthToSpace', { blocksize: 2, mode: 'CRD' })),
  Equal: selectedBy((graph, x) => comparedWith('Equal')(graph, graph.op('Relu', [x]))),
  Expand: (graph, x) => withInts('Expand', CASE_SHAPE)(graph, graph.slice(x, 0, 1, 2)),
  Flatten: reshaped(unary('Flatten', { axis: 2 })),
  Gather: (graph, x) => graph.op('Gather', [x, graph.ints([3, 0, 7])], { axis: 2 }),
  Gemm: reshaped((graph, x) =>
    graph.op('Gemm', [withInts('Reshape', [16, 144])(graph, x), addNoise(graph, [144, 144], 0.1)]),
  ),
  GridSample: (graph, x) => graph.op('GridSample', [x, addNoise(graph, [1, 8, 8, 2], 0.9)]),
  InstanceNormalization: normalized('InstanceNormalization', [16]),
  LayerNormalization: normalized('LayerNormalization', [12]),
  MatMul: binary('MatMul'),
  MaxPool: unary('MaxPool', { ...WINDOW, ceil_mode: 1 }),
  Not: selectedBy((graph, x) => graph.op('Not', [comparedWith('Greater')(graph, x)])),
  Pad: withInts('Pad', [0, 0, 1, 2, 0, 0, 2, 1]),
  Pow: (graph, x) => graph.op('Pow', [x, graph.scalar(2)]),
  PRelu: (graph, x) => graph.op('PRelu', [x, addNoise(graph, [16, 1, 1], 0.2, 0.3)]),
  Reshape: reshaped(withInts('Reshape', [16, 144])),
  Resize: (graph, x) =>
    graph.op('Resize', [x, undefined, graph.constant(Tensor.from('float32', [1, 1, 2, 2]))], { mode: 'linear' }),
  Slice: withInts('Slice', [1], [11], [2], [2]),
  SpaceToDepth: reshaped(unary('SpaceToDepth', { blocksize: 2 })),
  Split: (graph, x) => graph.op('Sub', graph.split(x, [6, 6], 2)),
  Squeeze: reshaped(withInts('Squeeze', [0])),
  Tile: withInts('Tile', [1, 1, 2, 1]),
  TopK: (graph, x) => {
    const topK = graph.addNode('TopK', [x, graph.ints([4])]);
    topK.setOutput(1, graph.createValue('indices'));
    return topK.output;
  },
  Transpose: unary('Transpose', { perm: [0, 1, 3, 2] }),
  Unsqueeze: reshaped(withInts('Unsqueeze', [2])),
  Where: selectedBy(comparedWith('Less')),
};

/** The cases that Kenosis first rewrites into the operators above. */
export const DECOMPOSED_CASES: Record<string, OperatorCase> = {
  'AveragePool with ceil_mode': unary('AveragePool', { ...WINDOW, ceil_mode: 1 }),
  BatchNormalization: (graph, x) =>
    graph.op('BatchNormalization', [
      graph.op('Tanh', [x]),
      ...[1, 2, 0, 1].map((centre) => addNoise(graph, [16], 0.5, centre)),
    ]),
  'Clip with a negative bound': (graph, x) => graph.op('Clip', [x, graph.scalar(-0.5), graph.scalar(0.5)]),
  GroupNormalization: normalized('GroupNormalization', [16], { num_groups: 4 }),
  'LayerNormalization over two axes': normalized('LayerNormalization', [12, 12], { axis: 2 }),
  LSTM: (graph, x) => {
    const weights = [
      [2, 288, 144],
      [2, 288, 72],
      [2, 576],
    ].map((dims) => addNoise(graph, dims, 0.1));
    const sequence = withInts('Reshape', [16, 1, 144])(graph, x);
    return restoreShape(
      graph,
      graph.op('LSTM', [sequence, ...weights], { hidden_size: 72, direction: 'bidirectional' }),
    );
  },
  ReduceL2: withInts('ReduceL2', [3]),
  Softplus: unary('Softplus'),
  'Tanh after a Gemm': (graph, x) =>
    restoreShape(
      graph,
      graph.op('Tanh', [
        graph.op('Gemm', [withInts('Reshape', [16, 144])(graph, x), addNoise(graph, [144, 144], 0.1)]),
      ]),
    ),
  'Tanh with five axes': (graph, x) => restoreShape(graph, graph.op('Tanh', [withInts('Unsqueeze', [2])(graph, x)])),
  'Pad with a fill': (graph, x) =>
    graph.op('Pad', [graph.op('Relu', [x]), graph.ints([0, 0, 1, 1, 0, 0, 1, 1]), graph.scalar(-2)]),
};
