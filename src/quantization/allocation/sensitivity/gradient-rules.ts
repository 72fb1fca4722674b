/**
 * The gradient rules (vector-Jacobian products) of ONNX operators, each written as ONNX nodes.
 *
 * The rules serve the sensitivity analysis, which needs only the magnitude of activations' gradients. So some are
 * approximate, and the weights of Convs and Gemms have none. All shapes must be static.
 */
import { required } from '../../../common/errors.js';
import { sum } from '../../../common/math.js';
import { addPerChannelConstant, asAffine } from '../../../ir/graph/affine.js';
import { normalizeAxis, observedElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asConv, asLayer, computeConvGeometry, createLazyTensor, type Layer } from '../../../ir/graph/layer.js';
import type { Attributes, Node, Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../../ir/onnx/tensors.js';

/**
 * Adds the nodes that compute the gradient of one of a node's inputs from `gradient`, which is that of its output.
 * Returns undefined if the rule does not cover that input or the node's attributes.
 */
export type GradientRule = (graph: Graph, node: Node, gradient: Value, inputIndex: number) => Value | undefined;

/**
 * A rule for a broadcasting operator. The gradient that it returns has the shape of the node's output, and is not yet
 * summed down to the input's shape.
 */
type ElementwiseRule = (graph: Graph, node: Node, gradient: Value, inputIndex: number) => Value;

/** The step of a finite difference, in the units of the input. */
const DIFFERENCE_STEP = 2 ** -8;
/** The step of a finite difference, as a fraction of the input. */
const RELATIVE_DIFFERENCE_STEP = 2 ** -8;
/** Keeps a step that is proportional to the input from being zero. */
const MIN_DIFFERENCE_STEP = 1e-20;
/** Above this, float32 cannot hold every integer. */
const MAX_EXACT_FLOAT32_INTEGER = 2 ** 24;
/** The first opset in which ScatterElements can add up the updates to one position. */
const SCATTER_REDUCTION_OPSET = 16;

/** Returns a value's shape on the analyzed samples, which all have the same size. */
const getShape = (value: Value | undefined): readonly number[] => value?.observedDims ?? [];

/** Adds a Reshape of `value` to the shape of `like`. */
export function reshapeLike(graph: Graph, value: Value, like: Value): Value {
  return graph.op('Reshape', [value, graph.ints(getShape(like))]);
}

function flatten(graph: Graph, value: Value): Value {
  return graph.op('Reshape', [value, graph.ints([-1])]);
}

function emitZeros(graph: Graph, shape: readonly number[]): Value {
  return graph.op('ConstantOfShape', [graph.ints(shape)]);
}

function castToFloat(graph: Graph, condition: Value): Value {
  return graph.op('Cast', [condition], { to: DATA_TYPES.float32 });
}

/** Adds a copy of a node that reads other inputs, and returns its output. */
function reapply(graph: Graph, node: Node, inputs: readonly (Value | undefined)[], overrides: Attributes = {}): Value {
  return graph.op(node.type, inputs, { ...Object.fromEntries(node.attributes), ...overrides });
}

/** Sums a gradient over the axes along which `input` was broadcast to `gradientShape`. */
function unbroadcast(graph: Graph, gradient: Value, gradientShape: readonly number[], input: Value): Value {
  const inputShape = getShape(input);
  if (String(inputShape) === String(gradientShape)) return gradient;
  const addedAxisCount = gradientShape.length - inputShape.length;
  const axes = [...gradientShape.keys()].filter(
    (axis) => gradientShape[axis] !== (inputShape[axis - addedAxisCount] ?? 1),
  );
  const summed = axes.length ? graph.op('ReduceSum', [gradient, graph.ints(axes)]) : gradient;
  return reshapeLike(graph, summed, input);
}

/** Completes an elementwise rule by undoing the broadcast. */
function withBroadcasting(rule: ElementwiseRule): GradientRule {
  return (graph, node, gradient, inputIndex) =>
    unbroadcast(graph, rule(graph, node, gradient, inputIndex), getShape(node.output), node.operands[inputIndex]);
}

// Elementwise operators

const additionGradient = withBroadcasting((_graph, _node, gradient) => gradient);

const subtractionGradient = withBroadcasting((graph, _node, gradient, inputIndex) =>
  inputIndex === 0 ? gradient : graph.op('Neg', [gradient]),
);

const mulGradient = withBroadcasting((graph, node, gradient, inputIndex) =>
  graph.op('Mul', [gradient, node.operands[1 - inputIndex]]),
);

/** For y = a / b, the derivatives are 1 / b and -y / b. */
const divGradient = withBroadcasting((graph, node, gradient, inputIndex) => {
  const quotient = graph.op('Div', [gradient, node.operands[1]]);
  return inputIndex === 0 ? quotient : graph.op('Neg', [graph.op('Mul', [quotient, node.output])]);
});

const whereGradient = withBroadcasting((graph, node, gradient, inputIndex) => {
  const branches = [1, 2].map((branchIndex) => (branchIndex === inputIndex ? gradient : graph.scalar(0)));
  return graph.op('Where', [node.input, ...branches]);
});

/** The rule of Max, Min and Clip: the gradient passes wherever the output equals the input. */
const selectionGradient = withBroadcasting((graph, node, gradient, inputIndex) => {
  const isSelected = graph.op('Equal', [node.operands[inputIndex], node.output]);
  return graph.op('Mul', [gradient, castToFloat(graph, isSelected)]);
});

const reluGradient: GradientRule = (graph, node, gradient) =>
  graph.op('Mul', [gradient, graph.op('Sign', [node.output])]);

/** The derivative of y = Sigmoid(x) is y · (1 - y). */
const sigmoidGradient: GradientRule = (graph, { output }, gradient) =>
  graph.op('Mul', [graph.op('Mul', [gradient, output]), graph.op('Sub', [graph.scalar(1), output])]);

/** Returns a rule for any elementwise function f, which takes (f(x + step) - f(x)) / step as its derivative. */
function createFiniteDifferenceRule(emitStep: (graph: Graph, input: Value) => Value): GradientRule {
  return (graph, node, gradient, inputIndex) => {
    if (inputIndex !== 0) return undefined;
    const step = emitStep(graph, node.input);
    const shiftedOutput = reapply(graph, node, node.inputs.with(0, graph.op('Add', [node.input, step])));
    const slope = graph.op('Div', [graph.op('Sub', [shiftedOutput, node.output]), step]);
    return graph.op('Mul', [gradient, slope]);
  };
}

const fixedStepGradient = createFiniteDifferenceRule((graph) => graph.scalar(DIFFERENCE_STEP));

/** The rule of functions that are steepest near zero, for which the step must shrink with the input. */
const relativeStepGradient = createFiniteDifferenceRule((graph, input) =>
  graph.op('Add', [
    graph.op('Mul', [input, graph.scalar(RELATIVE_DIFFERENCE_STEP)]),
    graph.scalar(MIN_DIFFERENCE_STEP),
  ]),
);

// Data movement

const reshapeGradient: GradientRule = (graph, node, gradient) => reshapeLike(graph, gradient, node.input);

const transposeGradient: GradientRule = (graph, node, gradient) => {
  const perm = node.ints('perm');
  // Without `perm`, a Transpose reverses the axes, and so is its own inverse.
  const inverse: Attributes = perm ? { perm: perm.map((_, axis) => perm.indexOf(axis)) } : {};
  return graph.op('Transpose', [gradient], inverse);
};

const concatGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const axis = node.number('axis', 0);
  const sizes = node.operands.map((operand) => getShape(operand).at(axis) ?? 0);
  const start = sum(sizes.slice(0, inputIndex));
  return graph.slice(gradient, start, start + sizes[inputIndex], axis);
};

const expandGradient: GradientRule = (graph, node, gradient) =>
  unbroadcast(graph, gradient, getShape(node.output), node.input);

/**
 * Scatters a gradient back to the input positions that the output's values were copied from. Those positions are found
 * by running the operator on a float tensor that holds each element's index. Returns undefined if the input has too
 * many elements for float32 to index exactly.
 *
 * @param applyOperator Adds the operator, with the tensor of indices in place of `input`.
 */
function scatterToSources(
  graph: Graph,
  input: Value,
  gradient: Value,
  applyOperator: (indices: Value) => Value,
): Value | undefined {
  const count = observedElementCount(input);
  if (count >= MAX_EXACT_FLOAT32_INTEGER) return undefined;
  // The indices start at 1, so that the gradients of padding, which is 0, land in a spare slot that is sliced off.
  const indexRange = graph.op('Range', [graph.scalar(1), graph.scalar(count + 1), graph.scalar(1)]);
  const movedIndices = applyOperator(reshapeLike(graph, indexRange, input));
  const sourceIndices = graph.op('Cast', [flatten(graph, movedIndices)], { to: DATA_TYPES.int64 });
  const zeros = emitZeros(graph, [count + 1]);
  const attributes: Attributes = graph.opset < SCATTER_REDUCTION_OPSET ? {} : { reduction: 'add' };
  const scattered = graph.op('ScatterElements', [zeros, sourceIndices, flatten(graph, gradient)], attributes);
  return reshapeLike(graph, graph.slice(scattered, 1, count + 1), input);
}

/** The rule of operators that only copy values, such as Slice, Gather and Pad. */
const indexingGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  if (inputIndex !== 0) return undefined;
  // A Pad's fill value is left out, so that it pads with the index 0.
  const otherInputs = node.inputs.slice(1, node.type === 'Pad' ? 2 : undefined);
  return scatterToSources(graph, node.input, gradient, (indices) => reapply(graph, node, [indices, ...otherInputs]));
};

const topKGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  if (inputIndex !== 0) return undefined;
  const topIndices = node.outputs[1];
  const zeros = emitZeros(graph, getShape(node.input));
  return graph.op('ScatterElements', [zeros, topIndices, gradient], { axis: node.number('axis', -1) });
};

// Pooling, resampling and reductions

const maxPoolGradient: GradientRule = (graph, node, gradient) => {
  // A copy of the pool provides the optional second output: the flat index of each maximum.
  const pool = required(reapply(graph, node, [node.input]).producer, 'pool');
  const maxIndices = graph.createValue('max_indices');
  pool.setOutput(1, maxIndices);
  const zeros = emitZeros(graph, [observedElementCount(node.input)]);
  const scattered = graph.op('ScatterElements', [zeros, flatten(graph, maxIndices), flatten(graph, gradient)]);
  return reshapeLike(graph, scattered, node.input);
};

/**
 * The approximate rule of AveragePool and Resize: each output's gradient is spread evenly over the pixels that it came
 * from.
 */
const resamplingGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const outputShape = getShape(node.output);
  const inputShape = getShape(node.input);
  if (inputIndex !== 0 || outputShape.length !== inputShape.length) return undefined;
  // If the node upsamples, the gradients of all the pixels that came from one input pixel are averaged first.
  const upsamplingFactors = outputShape.map((size, axis) => Math.max(1, Math.floor(size / inputShape[axis])));
  const spatialFactors = upsamplingFactors.slice(2);
  const upsamples = outputShape.length > 2 && product(spatialFactors) > 1;
  const pooled = upsamples
    ? graph.op('AveragePool', [gradient], { kernel_shape: spatialFactors, strides: spatialFactors })
    : gradient;
  const resized = graph.op('Resize', [pooled, undefined, undefined, graph.ints(inputShape)]);
  return graph.op('Mul', [resized, graph.scalar(product(outputShape) / product(inputShape))]);
};

/**
 * The rule of GridSample. The feature map's gradient assumes nearest-neighbour sampling, and the grid's is a finite
 * difference.
 */
const gridSampleGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const [featureMap, grid] = node.operands;
  if (getShape(featureMap).length !== 4) return undefined;
  if (inputIndex === 0) {
    return scatterToSources(graph, featureMap, gradient, (indices) =>
      reapply(graph, node, [indices, grid], { mode: 'nearest' }),
    );
  }
  const stepInX = [DIFFERENCE_STEP, 0];
  const stepInY = [0, DIFFERENCE_STEP];
  const differences = [stepInX, stepInY].map((step) => {
    const shiftedGrid = graph.op('Add', [grid, graph.constant(Tensor.from('float32', step))]);
    const shiftedOutput = reapply(graph, node, [featureMap, shiftedGrid]);
    const weightedChange = graph.op('Mul', [gradient, graph.op('Sub', [shiftedOutput, node.output])]);
    const summedOverChannels = graph.op('ReduceSum', [weightedChange, graph.ints([1])]);
    // The grid has the shape [N, H, W, 2].
    return graph.op('Transpose', [summedOverChannels], { perm: [0, 2, 3, 1] });
  });
  return graph.op('Div', [graph.op('Concat', differences, { axis: 3 }), graph.scalar(DIFFERENCE_STEP)]);
};

/** The rule of global pools, and of reductions that list their axes. */
const reductionGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const inputShape = getShape(node.input);
  const listedAxes = node.type.startsWith('Global')
    ? [...inputShape.keys()].slice(2)
    : (node.ints('axes') ?? node.inputs[1]?.constant?.numbers());
  if (inputIndex !== 0 || !listedAxes?.length) return undefined;

  // With the reduced axes kept at size 1, the output and its gradient broadcast against the input.
  const axes = listedAxes.map((axis) => normalizeAxis(axis, inputShape.length));
  const keepDimsShape = graph.ints(inputShape.map((size, axis) => (axes.includes(axis) ? 1 : size)));
  const keepDims = (value: Value): Value => graph.op('Reshape', [value, keepDimsShape]);
  const outputGradient = keepDims(gradient);

  if (node.type === 'ReduceL2') {
    return graph.op('Div', [graph.op('Mul', [outputGradient, node.input]), keepDims(node.output)]);
  }
  if (node.type.includes('Max')) {
    const isMaximum = graph.op('Equal', [node.input, keepDims(node.output)]);
    return graph.op('Mul', [outputGradient, castToFloat(graph, isMaximum)]);
  }
  const factor = node.type === 'ReduceSum' ? 1 : observedElementCount(node.output) / observedElementCount(node.input);
  return graph.op('Expand', [graph.op('Mul', [outputGradient, graph.scalar(factor)]), graph.ints(inputShape)]);
};

// Convolutions and matrix products

/**
 * Returns the weight of the Conv that backpropagates through a stride-1 Conv. Within each group, its input and output
 * channels are swapped, and its kernel positions are reversed.
 */
function flipConvWeight({ weight, outputChannels, groups, inputChannelsPerGroup, kernelPositions }: Layer): Tensor {
  const outputChannelsPerGroup = outputChannels / groups;
  return createLazyTensor([groups * inputChannelsPerGroup, outputChannelsPerGroup, ...weight.dims.slice(2)], () => {
    const source = weight.floats();
    const flipped = new Float32Array(weight.size);
    let sourceIndex = 0;
    for (let output = 0; output < outputChannels; output++) {
      const group = Math.floor(output / outputChannelsPerGroup);
      for (let input = 0; input < inputChannelsPerGroup; input++) {
        const kernelIndex =
          (group * inputChannelsPerGroup + input) * outputChannelsPerGroup + (output % outputChannelsPerGroup);
        const lastPositionIndex = (kernelIndex + 1) * kernelPositions - 1;
        for (let position = 0; position < kernelPositions; position++)
          flipped[lastPositionIndex - position] = source[sourceIndex++];
      }
    }
    return flipped;
  });
}

const convGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const layer = asConv(node);
  if (inputIndex !== 0 || !layer) return undefined;
  const inputSizes = getShape(node.input).slice(2);
  const { kernel, strides, dilations, padsBefore, padsAfter, outputSizes } = computeConvGeometry(layer, inputSizes);
  // The distance from the kernel's first position to its last, on each spatial axis.
  const kernelSpans = kernel.map((size, axis) => (size - 1) * dilations[axis]);
  const pads = [...padsBefore, ...padsAfter];
  const commonAttributes = { group: layer.groups, dilations };

  // The gradient is a ConvTranspose in general. With a stride of 1 it is also a Conv, which ONNX Runtime runs many
  // times as fast.
  const backwardPads = pads.map((pad, index) => kernelSpans[index % kernelSpans.length] - pad);
  if (strides.every((stride) => stride === 1) && backwardPads.every((pad) => pad >= 0)) {
    const flippedWeight = graph.constant(flipConvWeight(layer));
    return graph.op('Conv', [gradient, flippedWeight], { ...commonAttributes, pads: backwardPads });
  }
  // The trailing pixels of the padded input that no window reached.
  const outputPadding = inputSizes.map((size, axis) => {
    const paddedSize = size + padsBefore[axis] + padsAfter[axis];
    return paddedSize - (outputSizes[axis] - 1) * strides[axis] - kernelSpans[axis] - 1;
  });
  const attributes = { ...commonAttributes, strides, pads, output_padding: outputPadding };
  return graph.op('ConvTranspose', [gradient, node.inputs[1]], attributes);
};

const convTransposeGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const hasImplicitPads = node.attributes.has('output_shape') || node.text('auto_pad', '').startsWith('SAME');
  if (inputIndex !== 0 || hasImplicitPads) return undefined;
  const convAttributes = [...node.attributes].filter(([name]) => name !== 'output_padding');
  return graph.op('Conv', [gradient, node.inputs[1]], Object.fromEntries(convAttributes));
};

const gemmGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  if (inputIndex !== 0 || node.number('transA', 0)) return undefined;
  // A Gemm that is a plain linear layer has its weight as [outputs, inputs].
  if (asLayer(node)) return graph.op('MatMul', [gradient, node.inputs[1]]);
  return graph.op('Gemm', [gradient, node.inputs[1]], {
    transB: 1 - node.number('transB', 0),
    alpha: { float: node.number('alpha', 1) },
  });
};

/** For Y = A·B with the gradient G, the gradients are G·Bᵀ and Aᵀ·G. */
const matMulGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const isMatrixTimesVector = getShape(node.inputs[1]).length === 1;
  if (inputIndex === 0 && isMatrixTimesVector) {
    return graph.op('Mul', [graph.op('Unsqueeze', [gradient, graph.ints([-1])]), node.inputs[1]]);
  }
  if (node.operands.some((operand) => getShape(operand).length < 2)) return undefined;

  const input = node.operands[inputIndex];
  const otherInput = node.operands[1 - inputIndex];
  const axes = [...getShape(otherInput).keys()];
  const transposed = graph.op('Transpose', [otherInput], { perm: [...axes.slice(0, -2), ...axes.slice(-2).reverse()] });
  const batchedGradient = graph.op('MatMul', inputIndex === 0 ? [gradient, transposed] : [transposed, gradient]);
  const batchedShape = [...getShape(node.output).slice(0, -2), ...getShape(input).slice(-2)];
  return unbroadcast(graph, batchedGradient, batchedShape, input);
};

// Softmax and normalization

/** For y = Softmax(x) with the gradient g, the result is y · (g - Σ g·y). */
const softmaxGradient: GradientRule = (graph, node, gradient) => {
  const weighted = graph.op('Mul', [gradient, node.output]);
  const total = graph.op('ReduceSum', [weighted, graph.ints([node.number('axis', -1)])]);
  return graph.op('Mul', [node.output, graph.op('Sub', [gradient, total])]);
};

/** For y = LogSoftmax(x) with the gradient g, the result is g - exp(y) · Σ g. */
const logSoftmaxGradient: GradientRule = (graph, node, gradient) => {
  const total = graph.op('ReduceSum', [gradient, graph.ints([node.number('axis', -1)])]);
  return graph.op('Sub', [gradient, graph.op('Mul', [graph.op('Exp', [node.output]), total])]);
};

/** At inference time, BatchNormalization is a constant scale and offset per channel. */
const batchNormalizationGradient: GradientRule = (graph, node, gradient, inputIndex) => {
  const channelAxis = 1;
  const affine = inputIndex === 0 ? asAffine(node, channelAxis) : undefined;
  return affine && graph.op('Mul', [gradient, addPerChannelConstant(graph, affine.scale, node.input, channelAxis)]);
};

/** The axes that a normalization operator reduces, and the shape of its scale. */
interface NormalizationLayout {
  /** The axes over which the mean and the variance are taken. */
  axes: number[];
  /** The shape in which the scale (γ) broadcasts against the input, if that is not the shape that it has. */
  scaleShape?: number[];
}

/**
 * Returns the rule of an operator that computes γ · x / σ + β, where x is the centred input. With h = γ · gradient, the
 * result is (h - mean(h) - x · mean(h·x) / σ²) / σ.
 */
function createNormalizationRule(getLayout: (node: Node, rank: number) => NormalizationLayout): GradientRule {
  return (graph, node, gradient, inputIndex) => {
    if (inputIndex !== 0) return undefined;
    const { axes, scaleShape } = getLayout(node, getShape(node.input).length);
    const mean = (value: Value): Value => graph.reduce('ReduceMean', value, axes, 1).output;
    const subtractMean = (value: Value): Value => graph.op('Sub', [value, mean(value)]);

    const centred = subtractMean(node.input);
    const meanSquare = mean(graph.op('Mul', [centred, centred]));
    const variance = graph.op('Add', [meanSquare, graph.scalar(node.number('epsilon', 1e-5))]);
    const scale = scaleShape ? graph.op('Reshape', [node.inputs[1], graph.ints(scaleShape)]) : node.inputs[1];
    const scaledGradient = graph.op('Mul', [gradient, scale]);
    const covariance = mean(graph.op('Mul', [scaledGradient, centred]));
    const projection = graph.op('Mul', [centred, graph.op('Div', [covariance, variance])]);
    return graph.op('Div', [graph.op('Sub', [subtractMean(scaledGradient), projection]), graph.op('Sqrt', [variance])]);
  };
}

/** Returns the axes from `firstAxis` to the last. */
function listAxesFrom(firstAxis: number, rank: number): number[] {
  return Array.from({ length: rank - firstAxis }, (_, index) => firstAxis + index);
}

const layerNormalizationGradient = createNormalizationRule((node, rank) => ({
  axes: listAxesFrom(normalizeAxis(node.number('axis', -1), rank), rank),
}));

const instanceNormalizationGradient = createNormalizationRule((_node, rank) => {
  const spatialAxes = listAxesFrom(2, rank);
  return { axes: spatialAxes, scaleShape: [-1, ...spatialAxes.map(() => 1)] };
});

/** Returns one `[operator, rule]` map entry for each operator. */
function assignRuleToOperators(rule: GradientRule, operators: readonly string[]): [string, GradientRule][] {
  return operators.map((operator) => [operator, rule]);
}

/** The gradient rule of each supported operator. Split, which has several outputs, is handled in `backward-pass.ts`. */
export const GRADIENT_RULES = new Map<string, GradientRule>([
  ...assignRuleToOperators(additionGradient, ['Add', 'Sum']),
  ['Sub', subtractionGradient],
  ['Mul', mulGradient],
  ['Div', divGradient],
  ['Where', whereGradient],
  ...assignRuleToOperators(selectionGradient, ['Max', 'Min', 'Clip']),
  ['Relu', reluGradient],
  ['Sigmoid', sigmoidGradient],
  ...assignRuleToOperators(fixedStepGradient, [
    'Abs',
    'Celu',
    'Cos',
    'Elu',
    'Erf',
    'Exp',
    'Gelu',
    'HardSigmoid',
    'HardSwish',
    'LeakyRelu',
    'Mish',
    'Neg',
    'PRelu',
    'Selu',
    'Sin',
    'Softplus',
    'Softsign',
    'Tanh',
  ]),
  ...assignRuleToOperators(relativeStepGradient, ['Log', 'Pow', 'Reciprocal', 'Sqrt']),
  ...assignRuleToOperators(reshapeGradient, ['Cast', 'Identity', 'Reshape', 'Flatten', 'Squeeze', 'Unsqueeze']),
  ['Transpose', transposeGradient],
  ['Concat', concatGradient],
  ['Expand', expandGradient],
  ...assignRuleToOperators(indexingGradient, [
    'Slice',
    'Gather',
    'GatherElements',
    'GatherND',
    'Pad',
    'Tile',
    'DepthToSpace',
    'SpaceToDepth',
  ]),
  ['TopK', topKGradient],
  ['MaxPool', maxPoolGradient],
  ...assignRuleToOperators(resamplingGradient, ['AveragePool', 'Resize']),
  ['GridSample', gridSampleGradient],
  ...assignRuleToOperators(reductionGradient, [
    'GlobalAveragePool',
    'GlobalMaxPool',
    'ReduceL2',
    'ReduceMax',
    'ReduceMean',
    'ReduceSum',
  ]),
  ['Conv', convGradient],
  ['ConvTranspose', convTransposeGradient],
  ['Gemm', gemmGradient],
  ['MatMul', matMulGradient],
  ['Softmax', softmaxGradient],
  ['LogSoftmax', logSoftmaxGradient],
  ['BatchNormalization', batchNormalizationGradient],
  ['LayerNormalization', layerNormalizationGradient],
  ['InstanceNormalization', instanceNormalizationGradient],
]);
