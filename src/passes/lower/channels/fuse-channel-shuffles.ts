/**
 * Rewrites a channel shuffle, as in ShuffleNet, into a Gather on the channel axis.
 *
 * Exporters write a shuffle as Reshape, Transpose, Reshape, often followed by a Split or Gathers. This follows each
 * *plane* (all pixels of one channel) through those nodes, and replaces each resulting feature map with one Gather from
 * the original. That copies the data once instead of twice, and per-channel equalization scales can pass through a
 * Gather.
 */

import { allowsInt8KernelRewrites } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import {
  allNumbers,
  normalizeAxis,
  productOfDims,
  staticAxisSize,
  staticChannelCount,
} from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Dim, Node, Value } from '../../../ir/graph/node.js';
import { product } from '../../../ir/graph/tensor.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import { iterateAndLogEditCount } from '../../pass.js';
import { isFeatureMap, type Rewrite } from '../../rewrite.js';

/** Describes a tensor as an array of whole planes of one feature map. */
interface PlaneLayout {
  /** The feature map that the planes come from. */
  source: Value;
  /**
   * The sizes of the tensor's leading axes, which index planes. If the batch size is dynamic or above 1, the batch must
   * be the first axis, and its size is given as 1 here.
   */
  planeDims: number[];
  /** The source channel of each plane, in row-major order. */
  channels: number[];
  /** Whether a Transpose has reordered the planes. */
  isShuffled: boolean;
}

/** Returns the number of pixels in one plane of a feature map, which may be symbolic. */
const getPlaneSize = ({ dims = [] }: Value): Dim => productOfDims(dims.slice(2));

/**
 * Returns a tensor's `planeDims`: the static sizes before those trailing axes that together hold one plane of `source`.
 */
function findPlaneDims({ dims }: Value, source: Value): number[] | undefined {
  if (!dims) return undefined;
  const firstPixelAxis = dims.findLastIndex((_, axis) => productOfDims(dims.slice(axis)) === getPlaneSize(source));
  const batch = source.dims?.[0];
  if (firstPixelAxis < 1 || (batch !== 1 && dims[0] !== batch)) return undefined;
  const planeDims = batch === 1 ? dims.slice(0, firstPixelAxis) : [1, ...dims.slice(1, firstPixelAxis)];
  return allNumbers(planeDims) ? [...planeDims] : undefined;
}

/** Returns the layout of a feature map itself, in which plane i is channel i. */
function createInitialLayout(featureMap: Value): PlaneLayout | undefined {
  const planeDims =
    isFeatureMap(featureMap) && !featureMap.constant ? findPlaneDims(featureMap, featureMap) : undefined;
  if (!planeDims) return undefined;
  const channels = Array.from({ length: product(planeDims) }, (_, channel) => channel);
  return { source: featureMap, planeDims, channels, isShuffled: false };
}

/** Returns the planes' channels after a Transpose of the leading axes. */
function transposePlanes({ planeDims, channels }: PlaneLayout, perm: readonly number[]): number[] {
  let offsets = [0];
  for (const axis of perm) {
    const stride = product(planeDims.slice(axis + 1));
    offsets = offsets.flatMap((offset) =>
      Array.from({ length: planeDims[axis] }, (_, index) => offset + index * stride),
    );
  }
  return offsets.map((offset) => channels[offset]);
}

/** Returns the channels of the planes in a slice of `count` indices along a leading axis. */
function slicePlanes({ planeDims, channels }: PlaneLayout, axis: number, start: number, count: number): number[] {
  const stride = product(planeDims.slice(axis + 1));
  return channels.filter((_, offset) => {
    const index = Math.floor(offset / stride) % planeDims[axis];
    return index >= start && index < start + count;
  });
}

/**
 * Returns the channels in each output of a node, if it is a Reshape, a Transpose that moves only whole planes and keeps
 * the batch in place, or a Split or scalar Gather of planes that are already shuffled. For a Reshape, the caller checks
 * that the planes stay whole.
 */
function tracePlanes(node: Node, layout: PlaneLayout): number[][] | undefined {
  const firstMovableAxis = layout.source.dims?.[0] === 1 ? 0 : 1;
  const isMovableAxis = (axis: number): boolean => axis >= firstMovableAxis && axis < layout.planeDims.length;
  if (node.typeUnlessExcluded === 'Reshape') return [layout.channels];
  if (node.typeUnlessExcluded === 'Transpose') {
    const perm = node.ints('perm');
    const keepsPlanesWhole = perm?.every((from, to) => isMovableAxis(to) || from === to);
    return perm && keepsPlanesWhole ? [transposePlanes(layout, perm.slice(0, layout.planeDims.length))] : undefined;
  }
  const axis = normalizeAxis(node.number('axis', 0), node.input.dims?.length ?? 0);
  if (!isMovableAxis(axis) || !layout.isShuffled) return undefined;
  if (node.typeUnlessExcluded === 'Gather') {
    const index = node.inputs[1]?.scalar;
    if (index === undefined) return undefined;
    return [slicePlanes(layout, axis, normalizeAxis(index, layout.planeDims[axis]), 1)];
  }
  const splitSizes = node.results.flatMap((output) => staticAxisSize(output, axis) ?? []);
  if (node.typeUnlessExcluded !== 'Split' || splitSizes.length < node.outputs.length) return undefined;
  return splitSizes.map((size, index) => slicePlanes(layout, axis, sum(splitSizes.slice(0, index)), size));
}

/** Returns the layout of every tensor that is derived from a reshaped feature map by moving whole planes. */
function findPlaneLayouts(graph: Graph): Map<Value, PlaneLayout> {
  const layouts = new Map<Value, PlaneLayout>();
  for (const node of graph.nodes()) {
    const input = node.inputs[0];
    const layout =
      input && (layouts.get(input) ?? (node.typeUnlessExcluded === 'Reshape' ? createInitialLayout(input) : undefined));
    if (!layout) continue;
    const { source } = layout;
    const isShuffled = layout.isShuffled || node.typeUnlessExcluded === 'Transpose';
    for (const [index, channels] of tracePlanes(node, layout)?.entries() ?? []) {
      const output = node.results[index];
      const planeDims = findPlaneDims(output, source);
      if (planeDims && product(planeDims) === channels.length) {
        layouts.set(output, { source, planeDims, channels, isShuffled });
      }
    }
  }
  return layouts;
}

/** Returns whether a tensor has the source feature map's shape, apart from its number of channels. */
function hasSourceShape(value: Value, { source, channels }: PlaneLayout): boolean {
  return (
    staticChannelCount(value) === channels.length &&
    String(value.dims) === String(source.dims?.with(1, channels.length))
  );
}

/**
 * Replaces each shuffled feature map with a Gather, on a target whose graph may be adapted to ONNX Runtime's int8
 * kernels.
 */
export const fuseChannelShuffles: Rewrite = {
  name: 'fuse-channel-shuffles',
  isEnabled: allowsInt8KernelRewrites,
  apply(graph) {
    // In reverse order, the later tensors are replaced first. An intermediate tensor then has no consumers left when it
    // is visited, and gets no Gather. The iterator counts the replacements for the log.
    for (const [value, layout] of iterateAndLogEditCount(graph, [...findPlaneLayouts(graph)].reverse())) {
      const isUsed = value.producer && (value.isVisibleOutsideGraph || consumersExceptShapeOps(value).length);
      if (isUsed && layout.isShuffled && hasSourceShape(value, layout)) {
        graph.replace(value, graph.op('Gather', [layout.source, graph.ints(layout.channels)], { axis: 1 }));
      }
    }
  },
};
