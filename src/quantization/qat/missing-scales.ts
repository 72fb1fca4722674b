import type { Settings } from '../../backends/targets/settings.js';
import type { Target } from '../../backends/targets/targets.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { setPrecision, staysFloat } from '../../ir/graph/precision.js';
import { consumersExceptShapeOps, isLayer } from '../../ir/operators.js';
import { listTensorsToCalibrate } from '../observers/calibration-ranges.js';
import { placeQdqPairs } from '../qdq/fusion-aware-placement.js';
import type { Placement } from '../qdq/qdq-plan.js';

/**
 * Decides what happens to the nodes of a QAT model whose tensors have no trained scale.
 *
 * Each calibrated Q/DQ pair adds a rounding that the model was not trained with. So only a weighted layer may have one,
 * and only if there are samples. Any other node that would need one computes in float, as it does in the source.
 */

/** Lists the tensors whose scales the int8 layers need: their inputs, and the outputs of Convs. */
function findLayerTensors(graph: Graph, { integerLayers, pairs }: Placement): Set<string | undefined> {
  const names = [...integerLayers].flatMap((id) => {
    const { type, input, output, isElementwiseOpAsConv } = graph.node(id);
    if (isElementwiseOpAsConv) return [];
    // A Conv with no pair on its output is fused with the activation function after it.
    const kernelOutput = pairs.has(id) ? output : output.soleConsumer?.output;
    return type === 'Conv' && kernelOutput ? [input.name, kernelOutput.name] : [input.name];
  });
  return new Set(names.map((name) => pairs.get(name)?.paramsSource));
}

/** Lists the int8 nodes that need a pair on a tensor: its producer, unless that can output floats, or else its consumers. */
function findNodesNeedingPair(tensor: Value, { integerNodes }: Placement, target: Target): Node[] {
  const isInteger = (node: Node): boolean => integerNodes.has(node.id) && !node.trainedQuantizer;
  const { producer } = tensor;
  const consumers = consumersExceptShapeOps(tensor).filter(isInteger);
  const canOutputFloats = producer?.type === 'Gemm' || !target.convNeedsOutputPair;
  if (!producer || !isInteger(producer) || (canOutputFloats && consumers.length)) return consumers;
  return [producer];
}

/**
 * Marks as float, in place, each node that needs a scale that is neither trained nor to be calibrated.
 *
 * @param hasSamples Whether there are real samples to calibrate on.
 */
export function keepUnscaledNodesInFloat(graph: Graph, settings: Settings, hasSamples: boolean): void {
  // A node that turns float changes its neighbours' pairs, so the placement is repeated until it is stable.
  for (;;) {
    const placement = placeQdqPairs(graph, settings);
    const calibratable = hasSamples ? findLayerTensors(graph, placement) : new Set();
    const nodes = listTensorsToCalibrate(placement)
      .filter((name) => !calibratable.has(name))
      .flatMap((name) => findNodesNeedingPair(graph.value(name), placement, settings.target))
      .filter((node) => !staysFloat(node));
    if (!nodes.length) return;
    for (const node of nodes) setPrecision(node, { kind: 'float', reason: 'missingScale', int8Weights: true });
  }
}

/** Marks as float, in place, each layer whose weights the training left in float. Such a layer is usually a sensitive one. */
export function keepUntrainedLayersInFloat(graph: Graph): void {
  for (const node of graph.nodes()) {
    if (isLayer(node) && node.layer && !node.layer.trainedScales && !staysFloat(node))
      setPrecision(node, { kind: 'float', reason: 'untrained', int8Weights: true });
  }
}
