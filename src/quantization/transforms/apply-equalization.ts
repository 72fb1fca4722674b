/**
 * Writes the result of cross-layer equalization into a graph.
 *
 * An equalized tensor holds `scale · x + shift` in each channel, in place of its original value `x`: its
 * *channel transform*. The tensor's producer applies the transform, and its readers apply the inverse. A weighted layer
 * does either in its weights and bias. A reader that cannot undo the transform gets a float Mul and Add before it.
 */

import { required } from '../../common/errors.js';
import { type Affine, addAffine, composeAffines, invertAffine, isIdentityAffine } from '../../ir/graph/affine.js';
import type { Graph } from '../../ir/graph/graph.js';
import { absorbAffines, asLayer, setWeights } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { clipBounds } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import type { Pass } from '../../passes/pass.js';
import type { ChannelMap } from './trace-channels.js';

/**
 * The channel transform and the channel axis of each equalized tensor, by tensor name. Unchanged tensors have no entry.
 */
export type ChannelTransforms = Map<string, Affine & { axis: number }>;

/**
 * Builds the transform `scale · (x - offset)` of each tensor.
 *
 * @param channelMap The *class* of each channel of each tensor. A class is a set of channels that must share one scale.
 * @param scalesByClass The scale of each class.
 * @param offsets The per-channel offsets, by tensor name.
 */
export function createChannelTransforms(
  channelMap: ChannelMap,
  scalesByClass: Float64Array,
  offsets: ReadonlyMap<string, Float64Array>,
): ChannelTransforms {
  const transforms: ChannelTransforms = new Map();
  for (const [name, { axis, classes }] of channelMap.tensors) {
    const scale = Float64Array.from(classes, (id) => scalesByClass[id]);
    const shift = scale.map((channelScale, c) => -channelScale * (offsets.get(name)?.[c] ?? 0));
    const transform = { axis, scale, shift };
    if (!isIdentityAffine(transform)) transforms.set(name, transform);
  }
  return transforms;
}

/** Returns the transform that restores a tensor's original values, or undefined if the tensor is not equalized. */
function getInverseTransform(transforms: ChannelTransforms, name: string): Affine | undefined {
  const transform = transforms.get(name);
  return transform && invertAffine(transform);
}

/** Folds the transform of a LayerNormalization's output into its scale and bias. */
function foldIntoLayerNorm(graph: Graph, node: Node, transform: Affine): void {
  const scale = Float64Array.from(required(node.inputs[1]?.constant, 'scale').floats());
  const shift = Float64Array.from(node.inputs[2]?.constant?.floats() ?? scale.map(() => 0));
  const folded = composeAffines({ scale, shift }, transform);
  setWeights(graph, node, Tensor.from('float32', folded.scale), folded.shift);
}

/**
 * Makes each weighted layer undo its input's transform and apply its output's. A LayerNormalization applies only its
 * output's.
 */
function foldIntoWeights(graph: Graph, transforms: ChannelTransforms): void {
  for (const node of graph.nodes()) {
    const layer = asLayer(node);
    if (layer) {
      const before = getInverseTransform(transforms, node.input.name);
      // A node's id is the name of its first output.
      const after = transforms.get(node.id);
      // `before` is folded in as if applied to the layer's input, and `after` as if applied to its output.
      if (before || after) absorbAffines(graph, layer, { before, after });
    } else if (node.typeUnlessExcluded === 'LayerNormalization' && transforms.has(node.id)) {
      foldIntoLayerNorm(graph, node, required(transforms.get(node.id), 'channel transform'));
    }
  }
}

/**
 * Merges each of the graph's chains of float per-channel Muls and Adds (`floatAffines`) with its input's inverse
 * transform and its output's transform. A chain that cancels out is removed.
 */
function foldIntoFloatAffines(graph: Graph, channelMap: ChannelMap, transforms: ChannelTransforms): void {
  for (const { input, output, axis, affine } of channelMap.floatAffines) {
    const steps = [getInverseTransform(transforms, input), affine, transforms.get(output)].filter(
      (step) => step !== undefined,
    );
    // Neither side is equalized, so a chain that does something stays as it is.
    if (steps.length === 1 && !isIdentityAffine(affine)) continue;
    const x = graph.value(input);
    const merged = steps.reduce(composeAffines);
    graph.replace(
      graph.value(output),
      isIdentityAffine(merged) ? graph.op('Identity', [x]) : addAffine(graph, x, merged, axis),
    );
  }
}

/**
 * Inserts a float Mul and Add that restore a tensor's original values, for the readers that cannot do so themselves.
 */
function insertInverseTransforms(graph: Graph, channelMap: ChannelMap, transforms: ChannelTransforms): void {
  const restoredByTensor = new Map<string, Value>();
  for (const { tensor, reader } of channelMap.inverseTransformSites) {
    const inverse = getInverseTransform(transforms, tensor);
    if (!inverse) continue;
    const value = graph.value(tensor);
    const axis = channelMap.tensors.get(tensor)?.axis ?? 0;
    const restored = restoredByTensor.get(tensor) ?? addAffine(graph, value, inverse, axis);
    restoredByTensor.set(tensor, restored);
    // `reader` names a node by its first output.
    graph.value(reader).producer?.replaceInput(value, restored);
  }
}

/** Creates the pass that makes producers apply these transforms and readers undo them. Tensors keep their names. */
export function createEqualizationPass(channelMap: ChannelMap, transforms: ChannelTransforms): Pass {
  return {
    name: 'apply-equalization',
    apply(graph) {
      foldIntoWeights(graph, transforms);
      foldIntoFloatAffines(graph, channelMap, transforms);
      insertInverseTransforms(graph, channelMap, transforms);
      graph.prune();
      inferShapes(graph);
      return transforms.size;
    },
  };
}

/**
 * Returns whether the transforms leave the float function unchanged for every input. That holds unless there is a
 * transform on the output of a Clip with a finite, positive upper bound, such as ReLU6: a scaled channel reaches that
 * bound sooner.
 */
export function preservesFunction(graph: Graph, transforms: ChannelTransforms): boolean {
  const hasUpperBound = (name: string): boolean => {
    const upperBound = clipBounds(graph.find(name)?.producer)?.[1] ?? Infinity;
    return upperBound > 0 && upperBound < Infinity;
  };
  return ![...transforms.keys()].some(hasUpperBound);
}
