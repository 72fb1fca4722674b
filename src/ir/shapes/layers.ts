/**
 * Shape-inference rules for convolutions, pools, resampling, matrix products, recurrent layers and attention. A size is
 * a number, a string symbol for a dynamic size, or null if it is unknown.
 *
 * `context.dims(i)` is the shape of the node's input i (by default 0), and `context.contents(i)` its elements, if they
 * are known. `context.symbols` does arithmetic on sizes that may be symbolic.
 */

import { allNumbers, normalizeAxis } from '../graph/dims.js';
import { parseEinsum } from '../graph/einsum.js';
import {
  assignRuleToOperators,
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  unknownDims,
} from './rule-context.js';

/** One spatial axis of a Conv, a pool or a ConvTranspose. All sizes are in pixels. */
interface SpatialAxis {
  inputSize: InferredDim;
  /** The kernel's extent, including the gaps of its dilation. */
  windowSize: number;
  stride: number;
  /** The explicit padding at both ends together. */
  totalPadding: number;
}

function readSpatialAxes(context: RuleContext, kernel: readonly number[]): SpatialAxis[] {
  const { node } = context;
  const pads = node.text('auto_pad', '') === 'VALID' ? undefined : node.ints('pads');
  return kernel.map((kernelSize, axis) => ({
    inputSize: context.dims()?.[axis + 2] ?? null,
    windowSize: (kernelSize - 1) * (node.ints('dilations')?.[axis] ?? 1) + 1,
    stride: node.ints('strides')?.[axis] ?? 1,
    totalPadding: (pads?.[axis] ?? 0) + (pads?.[axis + kernel.length] ?? 0),
  }));
}

const hasSamePadding = ({ node }: RuleContext): boolean => node.text('auto_pad', '').startsWith('SAME');

/** Returns the spatial sizes of a Conv's or a pool's output. A size on which runtimes may disagree is left unknown. */
function inferSpatialOutput(context: RuleContext, kernel: readonly number[]): InferredDim[] {
  const { node, symbols } = context;
  const pads = node.ints('pads');
  return readSpatialAxes(context, kernel).map(({ inputSize, windowSize, stride, totalPadding }, axis) => {
    if (hasSamePadding(context)) {
      // ONNX Runtime's pools ignore the dilation when they compute SAME padding.
      if (node.type !== 'Conv' && windowSize !== kernel[axis]) return null;
      return symbols.divide(symbols.add(inputSize, stride - 1), stride);
    }
    if (typeof inputSize === 'number' && inputSize + totalPadding < windowSize) return null;
    if (!node.number('ceil_mode', 0) || stride === 1) {
      return symbols.divide(symbols.add(inputSize, totalPadding - windowSize + stride), stride);
    }
    if (typeof inputSize !== 'number') return null;
    // With `ceil_mode`, runtimes differ on whether a last window that starts in the padding counts.
    const windowCount = Math.ceil((inputSize + totalPadding - windowSize) / stride) + 1;
    const lastWindowStartsInInput = (windowCount - 1) * stride < inputSize + (pads?.[axis] ?? 0);
    return lastWindowStartsInInput ? windowCount : null;
  });
}

const inferConv: ShapeRule = (context) => {
  const weightDims = context.dims(1);
  const kernel = weightDims?.slice(2) ?? context.node.ints('kernel_shape');
  if (!allNumbers(kernel)) return { dims: unknownDims(weightDims?.length) };
  const batch = context.dims()?.[0] ?? null;
  const outputChannels = weightDims?.[0] ?? null;
  return { dims: [batch, outputChannels, ...inferSpatialOutput(context, kernel)] };
};

const inferConvTranspose: ShapeRule = (context) => {
  const { node, symbols } = context;
  const weightDims = context.dims(1);
  if (!allNumbers(weightDims)) return { dims: unknownDims(weightDims?.length) };
  const kernel = weightDims.slice(2);
  const spatialDims = readSpatialAxes(context, kernel).map(({ inputSize, windowSize, stride, totalPadding }, axis) => {
    const outputPadding = node.ints('output_padding')?.[axis] ?? 0;
    const upsampledSize = multiplyDims([inputSize, stride]);
    if (hasSamePadding(context)) return windowSize >= stride && !outputPadding ? upsampledSize : null;
    return symbols.add(upsampledSize, windowSize + outputPadding - stride - totalPadding);
  });
  const explicitDims = node.ints('output_shape')?.slice(-kernel.length);
  const batch = context.dims()?.[0] ?? null;
  const outputChannels = weightDims[1] * node.number('group', 1);
  return { dims: [batch, outputChannels, ...(explicitDims ?? spatialDims)] };
};

/** Infers a pool's output, and the indices that a MaxPool may output as well. */
const inferPool: ShapeRule = (context) => {
  const [batch = null, channels = null] = context.dims() ?? [];
  const dims = [batch, channels, ...inferSpatialOutput(context, context.node.ints('kernel_shape') ?? [])];
  return [{ dims }, { dims, type: 'int64' }];
};

const inferResize: ShapeRule = (context) => {
  const { node } = context;
  const inputDims = context.dims();
  const axes = node.ints('axes')?.map((axis) => normalizeAxis(axis, inputDims?.length ?? 0));
  const cropsToRegion = node.text('coordinate_transformation_mode', '').startsWith('tf_crop');
  const keepsAspectRatio = node.text('keep_aspect_ratio_policy', 'stretch') !== 'stretch';
  const hasSizesInput = node.inputs[3] !== undefined;
  // `position` indexes the `scales` input (2) or the `sizes` input (3).
  const resizeAxis = (size: InferredDim, position: number): InferredDim => {
    if (hasSizesInput) return keepsAspectRatio ? null : (context.contents(3)?.[position] ?? null);
    const scale = context.contents(2)?.[position];
    if (typeof scale !== 'number' || cropsToRegion) return null;
    if (typeof size === 'number') return Math.floor(Math.fround(size * scale));
    return Number.isInteger(scale) ? multiplyDims([size, scale]) : context.symbols.symbolFor('resize', size, scale);
  };
  const dims = inputDims?.map((size, axis) => {
    const position = axes ? axes.indexOf(axis) : axis;
    return position === -1 ? size : resizeAxis(size, position);
  });
  return { dims };
};

const inferMatMul: ShapeRule = (context) => {
  const left = context.dims(0);
  const right = context.dims(1);
  if (!left || !right) return {};
  // An operand that is a vector contributes no axis.
  const rowDim = left.slice(-2, -1);
  const columnDim = right.length > 1 ? right.slice(-1) : [];
  const batchDims = context.broadcast([left.slice(0, -2), right.slice(0, -2)]);
  return { dims: batchDims?.concat(rowDim, columnDim) };
};

const inferEinsum: ShapeRule = (context) => {
  const ranks = context.inputs.map(({ dims }) => dims?.length);
  const equation = parseEinsum(context.node, ranks);
  // A label's size is the broadcast of its sizes in all inputs that have it.
  const inferLabelSize = (label: string): InferredDim => {
    let size: InferredDim = 1;
    for (const [input, labels] of (equation?.inputs ?? []).entries()) {
      const axis = labels.indexOf(label);
      if (axis !== -1) size = context.symbols.broadcast(size, context.dims(input)?.[axis] ?? null);
    }
    return size;
  };
  return { dims: equation?.output.map(inferLabelSize) };
};

/**
 * Infers the outputs of a GRU, an LSTM or an RNN: the whole sequence, the last hidden state, and an LSTM's last cell
 * state.
 */
const inferRecurrent: ShapeRule = (context) => {
  const { node } = context;
  const isBatchFirst = node.number('layout', 0) === 1;
  const batch = context.dims()?.[isBatchFirst ? 0 : 1] ?? null;
  const stepCount = context.dims()?.[isBatchFirst ? 1 : 0] ?? null;
  const directionCount = node.text('direction', 'forward') === 'bidirectional' ? 2 : 1;
  // Input 2 is the recurrence weight, whose last axis is the hidden size.
  const hiddenSize = context.dims(2)?.[2] ?? null;
  const sequence = {
    dims: isBatchFirst
      ? [batch, stepCount, directionCount, hiddenSize]
      : [stepCount, directionCount, batch, hiddenSize],
  };
  const state = { dims: isBatchFirst ? [batch, directionCount, hiddenSize] : [directionCount, batch, hiddenSize] };
  return [sequence, state, state];
};

/**
 * Infers Attention's output and its updated KV cache. Only one form is handled: queries as [batch, tokens, heads × head
 * size], with any past keys and values as [batch, heads, tokens, head size].
 */
const inferAttention: ShapeRule = (context) => {
  const queries = context.dims(0);
  const pastKeys = context.dims(4);
  const pastValues = context.dims(5);
  if (queries?.length !== 3) return undefined;
  if (!context.node.inputs[4]) {
    const hasGroupedQueries = context.node.number('q_num_heads', 0) !== context.node.number('kv_num_heads', 0);
    return [{ dims: queries.with(2, hasGroupedQueries ? null : (context.dims(2)?.[2] ?? null)) }];
  }
  if (!pastKeys || !pastValues) return undefined;
  const newTokenCount = context.dims(1)?.[1] ?? null;
  const totalTokenCount = context.symbols.add(pastKeys[2], newTokenCount);
  const outputWidth = multiplyDims([context.node.number('q_num_heads', 0), pastValues[3]]);
  return [
    { dims: queries.with(2, outputWidth) },
    { dims: pastKeys.with(2, totalTokenCount) },
    { dims: pastValues.with(2, totalTokenCount) },
  ];
};

/** The rules in this file, by operator type. */
export const LAYER_RULES: Record<string, ShapeRule> = {
  Conv: inferConv,
  ConvTranspose: inferConvTranspose,
  ...assignRuleToOperators('AveragePool LpPool MaxPool', inferPool),
  ...assignRuleToOperators('GlobalAveragePool GlobalLpPool GlobalMaxPool', (context) => ({
    dims: context.dims()?.map((size, axis) => (axis < 2 ? size : 1)),
  })),
  Resize: inferResize,
  GridSample: (context) => {
    const [batch = null, channels = null] = context.dims() ?? [];
    const spatialDims = context.dims(1)?.slice(1, -1);
    return { dims: spatialDims && [batch, channels, ...spatialDims] };
  },
  RoiAlign: (context) => {
    const regionCount = context.dims(1)?.[0] ?? null;
    const channels = context.dims()?.[1] ?? null;
    return {
      dims: [regionCount, channels, context.node.number('output_height', 1), context.node.number('output_width', 1)],
    };
  },
  MatMul: inferMatMul,
  Gemm: (context) => {
    const rowDim = context.dims(0)?.[context.node.number('transA', 0)] ?? null;
    const columnDim = context.dims(1)?.[1 - context.node.number('transB', 0)] ?? null;
    return { dims: [rowDim, columnDim] };
  },
  Einsum: inferEinsum,
  Attention: inferAttention,
  ...assignRuleToOperators('GRU LSTM RNN', inferRecurrent),
};
