/**
 * Shape-inference rules for the operators that reshape, slice, join, index, reduce or measure tensors.
 *
 * Several also compute the elements (`contents`) of short vectors, since exported graphs assemble shapes with these
 * operators. A size or an element is a number, a string symbol for a dynamic size, or null if it is unknown.
 *
 * A tensor's *facts* are its proven dims, type and contents. The `context` methods `dims`, `contents`, `numbers` and
 * `axes` take the index of an input, whereas `axis` takes the default of the `axis` attribute.
 */

import { allNumbers, divideDims, normalizeAxis } from '../graph/dims.js';
import { Tensor } from '../graph/tensor.js';
import {
  assignRuleToOperators,
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

/** A Slice end at or above this means "to the end of the axis". Exporters write the largest int32 or int64. */
export const SLICE_TO_END = 2 ** 31 - 1;

/**
 * Returns the facts of the first input under new dims. Its elements stay tracked only if it is still a scalar or a
 * vector.
 */
function withNewDims(context: RuleContext, dims: readonly InferredDim[] | undefined): TensorFacts {
  return { dims, contents: dims && dims.length <= 1 ? context.contents() : undefined };
}

const inferReshape: ShapeRule = (context) => {
  const inputDims = context.dims();
  const zeroMeansInputSize = !context.node.number('allowzero', 0);
  const shape = context
    .contentsOrUnknowns(1)
    ?.map((size, axis) => (size === 0 && zeroMeansInputSize ? (inputDims?.[axis] ?? null) : size));
  if (!shape?.includes(-1)) return withNewDims(context, shape);
  const elementCount = inputDims ? multiplyDims(inputDims) : null;
  const otherAxesProduct = multiplyDims(shape.filter((size) => size !== -1));
  return withNewDims(context, shape.with(shape.indexOf(-1), context.symbols.divide(elementCount, otherAxesProduct)));
};

const inferSqueeze: ShapeRule = (context) => {
  const inputDims = context.dims();
  const axes = inputDims && context.axes(1, inputDims.length);
  if (!inputDims || !axes) return {};
  // Without axes, Squeeze drops every size that happens to be 1, so with a dynamic size even the rank is unknown.
  if (!axes.length && !allNumbers(inputDims)) return {};
  const dims = inputDims.filter((size, axis) => (axes.length ? !axes.includes(axis) : size !== 1));
  return withNewDims(context, dims);
};

const inferUnsqueeze: ShapeRule = (context) => {
  const inputDims = context.dims();
  if (!inputDims) return {};
  const outputRank = inputDims.length + (context.numbers(1)?.length ?? 0);
  const axes = context.axes(1, outputRank);
  if (!axes) return {};
  const dims = [...inputDims];
  for (const axis of axes.toSorted((a, b) => a - b)) dims.splice(axis, 0, 1);
  return withNewDims(context, dims);
};

const inferConcat: ShapeRule = (context) => {
  const shapes = context.inputs.map(({ dims }) => dims);
  const knownShapes = shapes.filter((shape) => shape !== undefined);
  const concatAxis = normalizeAxis(context.node.number('axis', 0), knownShapes[0]?.length ?? 0);
  const dims = knownShapes[0]?.map((firstSize, axis) => {
    if (axis === concatAxis) {
      return shapes.reduce<InferredDim>((total, shape) => context.symbols.add(total, shape?.[axis] ?? null), 0);
    }
    // All inputs agree on the other axes, so a static size in any of them holds for the output.
    return knownShapes.map((shape) => shape[axis]).find((size) => typeof size === 'number') ?? firstSize;
  });
  // `unknownDims` returns undefined for a length that is dynamic or too long to track.
  const isShortVector = dims?.length === 1 && unknownDims(dims[0]) !== undefined;
  if (!isShortVector) return { dims };
  const inputContents = context.inputs.map((_, index) => context.contentsOrUnknowns(index));
  return {
    dims,
    contents: inputContents.every((elements) => elements !== undefined) ? inputContents.flat() : undefined,
  };
};

/**
 * Returns the first index that a Slice takes from an axis of this size, and how many it takes, with ONNX's clamping.
 */
export function resolveSlice(size: number, start: number, end: number, step: number): { first: number; count: number } {
  const upperLimit = step > 0 ? size : size - 1;
  const first = Math.max(0, Math.min(upperLimit, normalizeAxis(start, size)));
  const exclusiveEnd = Math.max(step > 0 ? 0 : -1, Math.min(upperLimit, normalizeAxis(end, size)));
  return { first, count: size ? Math.max(0, Math.ceil((exclusiveEnd - first) / step)) : 0 };
}

/** Infers a Slice, whose inputs are data, starts, ends, and optionally axes and steps. */
const inferSlice: ShapeRule = (context) => {
  const inputDims = context.dims();
  if (!inputDims) return {};
  const starts = context.contentsOrUnknowns(1);
  const axes = context.node.inputs[3] ? context.axes(3, inputDims.length) : starts?.map((_, axis) => axis);
  if (!axes) return { dims: unknownDims(inputDims.length) };
  const dims = [...inputDims];
  let contents: InferredDim[] | undefined;
  for (const [position, axis] of axes.entries()) {
    const size = inputDims[axis];
    const start = starts?.[position] ?? null;
    const end = context.contents(2)?.[position] ?? null;
    const step = context.node.inputs[4] ? (context.contents(4)?.[position] ?? null) : 1;
    if (typeof size === 'number' && typeof start === 'number' && typeof end === 'number' && typeof step === 'number') {
      const { first, count } = resolveSlice(size, start, end, step);
      const inputContents = context.contents();
      dims[axis] = count;
      contents = inputContents && Array.from({ length: count }, (_, index) => inputContents[first + index * step]);
    } else {
      const takesWholeAxis = start === 0 && step === 1 && (end === size || Number(end) >= SLICE_TO_END);
      dims[axis] = takesWholeAxis ? size : context.symbols.symbolFor('slice', size, start, end, step);
    }
  }
  return { dims, contents };
};

const inferSplit: ShapeRule = (context) => {
  const inputDims = context.dims();
  const axis = context.axis(0);
  const outputCount = context.node.outputs.length;
  const size = inputDims?.[axis] ?? null;
  const inferOutputSize = (index: number): InferredDim => {
    if (context.node.inputs[1]) return context.contents(1)?.[index] ?? null;
    // Without explicit sizes, the outputs are equal, except that the last may be smaller.
    if (size === null) return null;
    if (typeof size !== 'number') return divideDims(size, outputCount) ?? null;
    const chunkSize = Math.ceil(size / outputCount);
    return Math.min(chunkSize, size - index * chunkSize);
  };
  return Array.from(context.node.outputs, (_, index) => ({ dims: inputDims?.with(axis, inferOutputSize(index)) }));
};

const inferGather: ShapeRule = (context) => {
  const dataDims = context.dims();
  const indexDims = context.dims(1);
  const dataContents = context.contents();
  return {
    dims: indexDims && dataDims?.toSpliced(context.axis(0), 1, ...indexDims),
    contents: dataContents && context.numbers(1)?.map((index) => dataContents.at(index) ?? null),
  };
};

const inferGatherNd: ShapeRule = (context) => {
  const indexDims = context.dims(1);
  // The last axis of the indices says how many axes of the data each index consumes.
  const indexedAxisCount = indexDims?.at(-1);
  if (!indexDims || typeof indexedAxisCount !== 'number') return {};
  const remainingDims = context.dims()?.slice(context.node.number('batch_dims', 0) + indexedAxisCount);
  return { dims: remainingDims && [...indexDims.slice(0, -1), ...remainingDims] };
};

const inferPad: ShapeRule = (context) => {
  const { node, symbols } = context;
  const inputDims = context.dims();
  const axes = node.inputs[3] ? context.axes(3, inputDims?.length ?? 0) : inputDims?.map((_, axis) => axis);
  // ONNX lists the padding before every padded axis, and then the padding after each.
  const pads = context.contents(1);
  const dims = inputDims?.map((size, axis) => {
    const position = axes?.indexOf(axis);
    if (position === -1) return size;
    if (position === undefined || !pads) return null;
    return symbols.add(size, symbols.add(pads[position], pads[position + pads.length / 2]));
  });
  return { dims };
};

/** The dims assumed for the input of a DepthToSpace or a SpaceToDepth, which always has rank 4. */
const UNKNOWN_NCHW = [null, null, null, null];

const inferDepthToSpace: ShapeRule = (context) => {
  const [batch, channels, ...spatialDims] = context.dims() ?? UNKNOWN_NCHW;
  const blockSize = context.node.number('blocksize', 1);
  const outputChannels = context.symbols.divide(channels, blockSize * blockSize);
  return { dims: [batch, outputChannels, ...spatialDims.map((size) => multiplyDims([size, blockSize]))] };
};

const inferSpaceToDepth: ShapeRule = (context) => {
  const [batch, channels, ...spatialDims] = context.dims() ?? UNKNOWN_NCHW;
  const blockSize = context.node.number('blocksize', 1);
  const outputChannels = multiplyDims([channels, blockSize * blockSize]);
  return { dims: [batch, outputChannels, ...spatialDims.map((size) => context.symbols.divide(size, blockSize))] };
};

/** Returns the dims after a reduction. `axes` is undefined if it is unknown, and empty if the node lists none. */
function inferReducedDims(
  context: RuleContext,
  axes: readonly number[] | undefined,
): readonly InferredDim[] | undefined {
  const inputDims = context.dims();
  const keepsDims = context.node.number('keepdims', 1);
  if (!axes) return keepsDims ? unknownDims(inputDims?.length) : undefined;
  if (!axes.length && context.node.number('noop_with_empty_axes', 0)) return inputDims;
  return inputDims?.flatMap((size, axis) => {
    const isReduced = !axes.length || axes.includes(axis);
    if (!isReduced) return [size];
    return keepsDims ? [1] : [];
  });
}

const inferRange: ShapeRule = (context) => {
  const operands = [0, 1, 2].map((index) => context.contents(index)?.[0] ?? null);
  const [start, limit, step] = operands;
  const hasStaticLength = allNumbers(operands) && operands.every(Number.isInteger) && step !== 0;
  if (hasStaticLength) return { dims: [Math.max(0, Math.ceil((Number(limit) - Number(start)) / Number(step)))] };
  const countsUpToSymbol = start === 0 && step === 1 && typeof limit === 'string';
  return { dims: [countsUpToSymbol ? limit : null] };
};

const inferConstantOfShape: ShapeRule = (context) => {
  const attribute = context.node.attributes.get('value');
  const fill = attribute && 'tensor' in attribute ? attribute.tensor : Tensor.from('float32', [0]);
  const dims = context.contentsOrUnknowns(0);
  const mayBeShapeVector = dims?.length === 1 && fill.type === 'int64';
  return {
    dims,
    type: fill.type,
    contents: mayBeShapeVector ? unknownDims(dims[0])?.fill(fill.numbers()[0]) : undefined,
  };
};

/** The rules in this file, by operator type. */
export const RESHAPE_INDEX_AND_REDUCE_RULES: Record<string, ShapeRule> = {
  Shape: (context) => {
    const contents = context.dims()?.slice(context.node.number('start', 0), context.node.number('end', Infinity));
    return { dims: [contents?.length ?? null], type: 'int64', contents };
  },
  Size: (context) => ({ dims: [], type: 'int64', contents: [multiplyDims(context.dims() ?? [null])] }),
  Reshape: inferReshape,
  Flatten: (context) => {
    const inputDims = context.dims();
    if (!inputDims) return { dims: [null, null] };
    const axis = context.axis(1);
    return { dims: [multiplyDims(inputDims.slice(0, axis)), multiplyDims(inputDims.slice(axis))] };
  },
  Squeeze: inferSqueeze,
  Unsqueeze: inferUnsqueeze,
  Transpose: (context) => {
    const inputDims = context.dims();
    const perm = context.node.ints('perm');
    return { dims: perm ? perm.map((axis) => inputDims?.[axis] ?? null) : inputDims?.toReversed() };
  },
  Concat: inferConcat,
  Slice: inferSlice,
  Split: inferSplit,
  Gather: inferGather,
  GatherElements: (context) => ({ dims: context.dims(1) }),
  GatherND: inferGatherNd,
  Pad: inferPad,
  Tile: (context) => {
    const repeats = context.contents(1);
    return { dims: context.dims()?.map((size, axis) => multiplyDims([size, repeats?.[axis] ?? null])) };
  },
  Expand: (context) => ({ dims: context.broadcast([context.dims(), context.contentsOrUnknowns(1)]) }),
  ConstantOfShape: inferConstantOfShape,
  Range: inferRange,
  DepthToSpace: inferDepthToSpace,
  SpaceToDepth: inferSpaceToDepth,
  ...assignRuleToOperators(
    'ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd ReduceSum ReduceSumSquare',
    (context) => ({ dims: inferReducedDims(context, context.axes(1, context.dims()?.length ?? 0)) }),
  ),
  ...assignRuleToOperators('ArgMax ArgMin', (context) => ({
    dims: inferReducedDims(context, [context.axis(0)]),
    type: 'int64',
  })),
  TopK: (context) => {
    const k = context.contents(1)?.[0] ?? null;
    const dims = context.dims()?.with(context.axis(-1), k);
    return [{ dims }, { dims, type: 'int64' }];
  },
  Compress: (context) => ({
    dims: context.node.attributes.has('axis') ? context.dims()?.with(context.axis(0), null) : [null],
  }),
  NonZero: (context) => ({ dims: [context.dims()?.length || null, null], type: 'int64' }),
  // Each selected box is a row of [batch index, class index, box index].
  NonMaxSuppression: () => ({ dims: [null, 3], type: 'int64' }),
};
