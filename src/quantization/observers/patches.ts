/**
 * Adds nodes to a graph that sample *patches* of a layer's input, for GPTQ's Hessian.
 *
 * A patch is the vector of input values from which one output position is computed, like one column of im2col: every
 * input channel at every *tap* (kernel position). For a Gemm it is one row. Only a few patches of each sample are
 * gathered, at quasi-random positions.
 */

import type { Graph } from '../../ir/graph/graph.js';
import { computeConvGeometry, isPadded, type Layer } from '../../ir/graph/layer.js';
import type { Value } from '../../ir/graph/node.js';
import { Tensor, type TensorData } from '../../ir/graph/tensor.js';
import { DATA_TYPES } from '../../ir/onnx/tensors.js';
import { HESSIAN_DEFAULTS } from './defaults.js';

const { minPatchesPerSample, maxPatchesPerSample } = HESSIAN_DEFAULTS;

/** The most coordinates that a patch's position has: the batch, and up to three spatial axes. */
const MAX_POSITION_AXES = 4;
/**
 * One irrational number for each axis. Their multiples, modulo 1, cover the unit cube evenly (a Kronecker sequence).
 */
const SEQUENCE_STEPS = [Math.SQRT2, (1 + Math.sqrt(5)) / 2, Math.sqrt(3), Math.sqrt(7)];
/**
 * The largest coordinate of a position. It stays below 1 in float32, so that coordinate × axis length is a valid index.
 */
const MAX_POSITION_FRACTION = 0.9999;

/**
 * Returns the positions of one sample's patches, as [patch][axis]. Each coordinate is a fraction of its axis's length,
 * 0 to 1, so the same positions serve layers of any size.
 */
export function createPatchPositions(sampleIndex: number): TensorData {
  const data = new Float32Array(maxPatchesPerSample * MAX_POSITION_AXES).map((_, i) => {
    const sequenceIndex = sampleIndex * maxPatchesPerSample + Math.floor(i / MAX_POSITION_AXES);
    return Math.min(MAX_POSITION_FRACTION, (sequenceIndex * SEQUENCE_STEPS[i % MAX_POSITION_AXES]) % 1);
  });
  return { type: 'float32', dims: [maxPatchesPerSample, MAX_POSITION_AXES], data };
}

/** Adds the graph input that takes the result of `createPatchPositions`. */
export function addPositionsInput(graph: Graph): Value {
  const { name } = graph.createValue('patch_positions');
  return graph.addInput(name, { type: 'float32', dims: [maxPatchesPerSample, MAX_POSITION_AXES] });
}

/** Lists each tap's offset from the corner of the kernel window, as [0 for the batch, ...spatial offsets]. */
function listTapOffsets(kernel: number[], dilations: number[]): number[][] {
  let offsets = [[0]];
  for (const [axis, size] of kernel.entries())
    offsets = offsets.flatMap((prefix) => Array.from({ length: size }, (_, k) => [...prefix, k * dilations[axis]]));
  return offsets;
}

const toFloat = (graph: Graph, x: Value): Value => graph.op('Cast', [x], { to: DATA_TYPES.float32 });
const toIndex = (graph: Graph, x: Value): Value => graph.op('Cast', [x], { to: DATA_TYPES.int64 });

/**
 * Adds the nodes that compute the input coordinates of up to `count` patches, as [taps][patches][batch and spatial
 * axes]. A tap in the padding lies outside `inputSizes`. The coordinates are computed in the graph, since the input's
 * size may differ between samples, and may be 0.
 */
function addTapCoordinates(graph: Graph, layer: Layer, inputSizes: Value, positions: Value, count: number): Value {
  const { kernel, strides, dilations, padsBefore, padsAfter } = computeConvGeometry(
    layer,
    layer.node.input.observedDims?.slice(2) ?? [],
  );
  const axisCount = kernel.length + 1;
  const strideByAxis = graph.ints([1, ...strides]);
  // A Conv's output size along an axis is (input size - shrinkage) / stride, rounded down.
  const shrinkage = kernel.map(
    (size, axis) => (size - 1) * dilations[axis] + 1 - strides[axis] - padsBefore[axis] - padsAfter[axis],
  );
  const outputSizes = graph.op('Div', [graph.op('Sub', [inputSizes, graph.ints([0, ...shrinkage])]), strideByAxis]);
  const patchCount = graph.op('Min', [graph.op('ReduceProd', [outputSizes]), graph.ints([count])]);
  const sliceEnds = graph.op('Concat', [patchCount, graph.ints([axisCount])], { axis: 0 });
  const fractions = graph.op('Slice', [positions, graph.ints([0, 0]), sliceEnds]);
  const outputCoordinates = toIndex(graph, graph.op('Mul', [fractions, toFloat(graph, outputSizes)]));
  const windowCorners = graph.op('Mul', [outputCoordinates, strideByAxis]);
  // Axis 0 is the batch, which has no padding.
  const offsets = listTapOffsets(kernel, dilations).flatMap((tap) =>
    tap.map((offset, axis) => offset - (padsBefore[axis - 1] ?? 0)),
  );
  return graph.op('Add', [
    windowCorners,
    graph.constant(Tensor.from('int64', offsets, [layer.kernelPositions, 1, axisCount])),
  ]);
}

/** The tensors with which patches are gathered. */
interface PatchIndices {
  /** The indices for GatherND, all in bounds. */
  coordinates: Value;
  /** For a padded layer, 0 for each tap that lies in the padding, and 1 for the others. */
  mask?: Value;
}

/** Adds the nodes that compute the indices of a layer's patches, given its input in channels-last layout. */
function addPatchIndices(
  graph: Graph,
  layer: Layer,
  channelsLast: Value,
  positions: Value,
  count: number,
): PatchIndices {
  const inputSizes = graph.slice(graph.op('Shape', [channelsLast]), 0, -1);
  const coordinates = addTapCoordinates(graph, layer, inputSizes, positions, count);
  if (!isPadded(layer)) return { coordinates };
  // Padding the tensor would copy it once more. So taps in the padding read the nearest edge, and the mask then zeroes
  // the values that were read.
  const clamped = graph.op('Max', [
    graph.op('Min', [coordinates, graph.op('Sub', [inputSizes, graph.ints([1])])]),
    graph.ints([0]),
  ]);
  const isInBounds = toFloat(graph, graph.op('Equal', [coordinates, clamped]));
  return { coordinates: clamped, mask: graph.reduce('ReduceMin', isInBounds, [2], 1).output };
}

/** Adds patch sampling to the layers of one graph. */
export class PatchSampler {
  /** Layers with the same kernel geometry and input size share their indices, which keeps the graph quick to load. */
  readonly #indicesByGeometry = new Map<string, PatchIndices>();

  /** @param positions The graph input that `addPositionsInput` added. */
  constructor(
    private readonly graph: Graph,
    private readonly positions: Value,
  ) {}

  /**
   * Adds the nodes that gather patches of a layer's input, as [taps][patches][channels]. Their number is at most
   * `targetCount` rounded up to a power of two and clamped to the limits in `HESSIAN_DEFAULTS`. Returns undefined if
   * the input's shape is unknown, or has too many axes.
   */
  sample(layer: Layer, targetCount: number): Value | undefined {
    const nextPowerOfTwo = 2 ** Math.ceil(Math.log2(targetCount));
    const count = Math.max(minPatchesPerSample, Math.min(maxPatchesPerSample, nextPowerOfTwo));
    const { graph } = this;
    const { input } = layer.node;
    const spatialAxes = layer.weight.dims.slice(2).map((_, axis) => axis + 2);
    if (!input.observedDims || spatialAxes.length >= MAX_POSITION_AXES) return undefined;
    // If `count` is at its maximum and a Gemm's input has at most `count` rows, as on a short text, every row is taken.
    if (!spatialAxes.length && input.observedDims[0] <= count && count === maxPatchesPerSample)
      return graph.op('Unsqueeze', [input, graph.ints([0])]);

    const channelsLast = spatialAxes.length ? graph.op('Transpose', [input], { perm: [0, ...spatialAxes, 1] }) : input;
    const sizeKey = input.dims?.toSpliced(1, 1) ?? input.name;
    const key = JSON.stringify([sizeKey, computeConvGeometry(layer, input.observedDims.slice(2)), count]);
    const indices =
      this.#indicesByGeometry.get(key) ?? addPatchIndices(graph, layer, channelsLast, this.positions, count);
    this.#indicesByGeometry.set(key, indices);
    const patches = graph.op('GatherND', [channelsLast, indices.coordinates]);
    return indices.mask ? graph.op('Mul', [patches, indices.mask]) : patches;
  }
}
