/**
 * Fuses (x - mean) / Sqrt(variance + epsilon) over the last axis, with the scale and bias after it, into one
 * LayerNormalization. The runtime could fuse the pattern too, but not once later rewrites have folded its scale or bias
 * away.
 */

import { hasFusedNormAndGelu } from '../../backends/targets/settings.js';
import { composeAffinesAfter } from '../../ir/graph/affine.js';
import { normalizeAxis, staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { Tensor } from '../../ir/graph/tensor.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { inheritNameAndPrecision, iterateNodes, type Rewrite } from '../rewrite.js';

/** The first opset that has LayerNormalization. */
const LAYER_NORM_OPSET = 17;

/**
 * Returns whether the opset can be raised to 17 without changing any node. From 13 to 17, only RoiAlign's default and
 * BatchNormalization's training outputs change their meaning.
 */
function canRaiseOpset(graph: Graph): boolean {
  return graph.nodes().every((node) => {
    if (node.type === 'RoiAlign' || (node.type === 'BatchNormalization' && node.results.length > 1)) return false;
    return !listNestedNodes(node).some(({ type }) => type === 'RoiAlign' || type === 'BatchNormalization');
  });
}

/**
 * Returns x if `mean` is ReduceMean(x) over the last axis, with that axis kept. `typeUnlessExcluded` is empty for a
 * node that the user excluded or that is in a custom domain, so such a node never matches.
 */
function matchMeanInput(mean: Value | undefined): Value | undefined {
  const reduce = mean?.producer;
  if (reduce?.typeUnlessExcluded !== 'ReduceMean' || !reduce.number('keepdims', 1)) return undefined;
  const rank = reduce.input.dims?.length ?? 0;
  const axes = reduce.ints('axes') ?? reduce.inputs[1]?.constant?.numbers();
  return axes?.length === 1 && normalizeAxis(axes[0], rank) === rank - 1 ? reduce.input : undefined;
}

/** Returns whether a node is Pow(x, 2) or Mul(x, x). */
function isSquareOf(node: Node | undefined, x: Value): boolean {
  if (node?.inputs[0] !== x) return false;
  return node.typeUnlessExcluded === 'Pow'
    ? node.inputs[1]?.scalar === 2
    : node.typeUnlessExcluded === 'Mul' && node.inputs[1] === x;
}

/** Matches a Div that computes (x - mean) / Sqrt(variance + epsilon). */
function matchNormalization(divide: Node): { x: Value; epsilon: number } | undefined {
  const [centred, deviation] = divide.operands;
  const subtract = centred.producer;
  const addEpsilon = deviation.producer?.typeUnlessExcluded === 'Sqrt' ? deviation.producer.input.producer : undefined;
  if (subtract?.typeUnlessExcluded !== 'Sub' || addEpsilon?.typeUnlessExcluded !== 'Add') return undefined;
  if (matchMeanInput(subtract.inputs[1]) !== subtract.input) return undefined;
  const epsilon = addEpsilon.operands.find(({ constant }) => constant)?.scalar;
  const variance = addEpsilon.operands.find(({ constant }) => !constant);
  if (epsilon === undefined || !isSquareOf(matchMeanInput(variance)?.producer, centred)) return undefined;
  return { x: subtract.input, epsilon };
}

/**
 * Replaces each decomposed float32 layer normalization over a static last axis with the operator, and raises the opset
 * to 17 if it is lower. A graph whose opset cannot be raised is left alone.
 */
export const fuseLayerNorm: Rewrite = {
  name: 'fuse-layer-norm',
  isEnabled: hasFusedNormAndGelu,
  apply(graph) {
    if (graph.opset < LAYER_NORM_OPSET && !canRaiseOpset(graph)) return;
    for (const divide of iterateNodes(graph, 'Div')) {
      const match = matchNormalization(divide);
      const rank = match?.x.dims?.length;
      if (match?.x.type !== 'float32' || !rank || !staticAxisSize(match.x, -1)) continue;
      // The chain of per-channel constant operators after the Div, such as Mul and Add, becomes the scale and the bias.
      const { affine, end: chainOutput } = composeAffinesAfter(divide.output, rank - 1);
      const scale = graph.constant(Tensor.from('float32', affine.scale), `${divide.id}_norm`);
      const bias = graph.constant(Tensor.from('float32', affine.shift), `${divide.id}_norm`);
      const norm = graph.addNode('LayerNormalization', [match.x, scale, bias], { epsilon: { float: match.epsilon } });
      graph.replace(chainOutput, inheritNameAndPrecision(norm, divide));
      graph.opset = Math.max(graph.opset, LAYER_NORM_OPSET);
    }
  },
};
