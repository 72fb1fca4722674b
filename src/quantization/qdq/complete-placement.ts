/**
 * Completes the placement of QuantizeLinear/DequantizeLinear (Q/DQ) pairs that `fusion-aware-placement.ts` starts.
 *
 * That file covers the weighted layers and their activation functions. A Conv is *fusible* if it needs no pair before
 * its activation function, because the two run as one kernel. This file adds the Q/DQ pairs of the operators between
 * the layers, such as Add, Concat, pooling and Reshape. It then describes the result by tensor names, as a `Placement`.
 */
import type { Target } from '../../backends/targets/targets.js';
import { observedElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { needsFloatWeights, staysFloat } from '../../ir/graph/precision.js';
import { findSharedWeights } from '../../ir/graph/shared-weights.js';
import { consumersExceptShapeOps, findFollowingActivation, inputsExceptParameters } from '../../ir/operators.js';
import { findFollowingQuantizer, findTrainedQuantizer } from '../../ir/trained-quantizers.js';
import { findGatedTensors } from '../../passes/patterns/gated-activations.js';
import { preservesQuantParams, runsOnQuantizedValues } from './integer-region.js';
import type { Placement } from './qdq-plan.js';

/** A placement under construction, which refers to the nodes and tensors of one graph. */
export interface PlacementDraft {
  /** The weighted layers that run in int8. */
  layers: ReadonlySet<Node>;
  /** Every node that runs in int8, the layers included. */
  integerNodes: Set<Node>;
  /** The activation function, such as a Relu, that follows each fusible Conv. */
  fusibleConvs: Map<Node, Node>;
  /** The tensors that get a Q/DQ pair. */
  pairedTensors: Set<Value>;
  /**
   * Whether an integer node's output gets a pair even if a float node reads it. ONNX Runtime needs that pair, because
   * its integer kernels for Conv and for the operators between layers cannot output floats.
   */
  needsOutputPairs: boolean;
}

/**
 * Returns the activation functions that run inside the kernel of the node before them: a fusible Conv, or another
 * kernel such as Add.
 */
function findFusedActivations({ integerNodes, fusibleConvs }: PlacementDraft, target: Target): Set<Node> {
  const fusedActivations = new Set(fusibleConvs.values());
  for (const node of integerNodes) {
    if (target.dataMovementOps.includes(node.typeUnlessExcluded)) continue;
    const activation = findFollowingQuantizer(node) ?? findFollowingActivation(node, target.fusedActivations);
    if (activation && integerNodes.has(activation) && !fusedActivations.has(node)) fusedActivations.add(activation);
  }
  return fusedActivations;
}

/** Returns the input of a residual Add that needs no pair, because the Add is fused into the Conv that produces it. */
function findFusedResidualInput(add: Node, layers: ReadonlySet<Node>): Value | undefined {
  const [left, right] = add.operands;
  if (left === right || observedElementCount(left) !== observedElementCount(right)) return undefined;
  return [left, right].find(
    ({ producer, soleConsumer }) =>
      producer?.typeUnlessExcluded === 'Conv' && layers.has(producer) && soleConsumer === add,
  );
}

/** Adds the pairs of the integer nodes that are not weighted layers. */
function placePairsBetweenLayers(draft: PlacementDraft, fusedActivations: ReadonlySet<Node>, target: Target): void {
  const { layers, integerNodes, pairedTensors, needsOutputPairs } = draft;
  for (const node of integerNodes) {
    if (layers.has(node)) continue;
    if (node.trainedQuantizer) {
      pairedTensors.add(node.output);
      // The quantizer itself reads floats. Its input gets a pair only for the sake of a kernel that cannot output them.
      const { producer } = node.input;
      const followsKernel = producer && integerNodes.has(producer) && producer.type !== 'Gemm';
      if (needsOutputPairs && followsKernel && !fusedActivations.has(node)) pairedTensors.add(node.input);
      continue;
    }

    // The runtime gives a node an integer kernel only if a Q follows it. So its outputs get a pair even if their
    // consumer stays in float.
    if (needsOutputPairs && node.results.some((result) => consumersExceptShapeOps(result).some(staysFloat))) {
      for (const result of node.results) pairedTensors.add(result);
    }
    if (fusedActivations.has(node)) continue;

    const fusedInput =
      target.fusesResidualAdd && node.typeUnlessExcluded === 'Add' ? findFusedResidualInput(node, layers) : undefined;
    for (const input of inputsExceptParameters(node)) {
      if (input !== fusedInput) pairedTensors.add(input);
    }
    const isFusedActivation = false;
    if (preservesQuantParams(node, target, isFusedActivation)) {
      for (const result of node.results) pairedTensors.add(result);
    }
  }
}

/** Returns the pair of each paired tensor, by the tensor's name and in topological order. */
function describePairs(
  graph: Graph,
  sortedNodes: readonly Node[],
  { pairedTensors, integerNodes }: PlacementDraft,
  keepsInputParams: (node: Node) => boolean,
): Placement['pairs'] {
  const pairs: Placement['pairs'] = new Map();
  // The tensors on either side of a gated activation: HardSwish, SiLU or GELU.
  const gatedTensors = findGatedTensors(sortedNodes);
  const isIntegerGemm = (node: Node): boolean => node.typeUnlessExcluded === 'Gemm' && integerNodes.has(node);

  for (const tensor of [...graph.inputs, ...sortedNodes.flatMap((node) => node.results)]) {
    if (!pairedTensors.has(tensor)) continue;
    const { name, producer } = tensor;
    // An integer producer leaves no float version of the tensor.
    const replacesFloat = producer !== undefined && integerNodes.has(producer);
    const inheritedPair = replacesFloat && keepsInputParams(producer) ? pairs.get(producer.input.name) : undefined;
    // Unless the user chooses a mode, these tensors get an asymmetric range if they have negative values.
    const prefersAsymmetric = gatedTensors.has(tensor) || consumersExceptShapeOps(tensor).some(isIntegerGemm);
    pairs.set(name, {
      paramsSource: inheritedPair?.paramsSource ?? name,
      replacesFloat,
      prefersAsymmetric,
      // A naive pair is one between a fusible Conv and its activation. This placement has none.
      naive: false,
      trainedQuantizer: findTrainedQuantizer(tensor),
    });

    // Inherited parameters are chosen at their source, so the preference must be recorded there.
    const sourcePair = inheritedPair && pairs.get(inheritedPair.paramsSource);
    if (sourcePair && prefersAsymmetric) sourcePair.prefersAsymmetric = true;
  }
  return pairs;
}

/** Returns whether a layer computes in float, on weights that are stored as int8. */
function isWeightOnlyLayer(node: Node): boolean {
  return staysFloat(node) && !needsFloatWeights(node) && asLayer(node) !== undefined;
}

function collectIds(nodes: Iterable<Node>): Set<string> {
  return new Set([...nodes].map(({ id }) => id));
}

/** Adds the pairs between the layers to `draft`, and returns the finished placement. */
export function completePlacement(
  graph: Graph,
  sortedNodes: readonly Node[],
  draft: PlacementDraft,
  target: Target,
): Placement {
  const fusedActivations = findFusedActivations(draft, target);
  placePairsBetweenLayers(draft, fusedActivations, target);

  const integerNodes = sortedNodes.filter((node) => draft.integerNodes.has(node));
  // These are written directly on quantized values, with no DQ before them and no Q after them.
  const directIntegerNodes = integerNodes.filter((node) =>
    runsOnQuantizedValues(node, target, fusedActivations.has(node)),
  );
  const keepsInputParams = (node: Node): boolean => preservesQuantParams(node, target, fusedActivations.has(node));
  // Naive placement, which is built for comparison, adds a pair after each Conv in the returned `fusibleConvs`. Only the
  // source model's Convs are listed, and not those that a rewrite added in place of an elementwise operator. Nor are
  // those whose pair training has placed.
  const fusibleUserConvs = [...draft.fusibleConvs].filter(
    ([conv, activation]) => !conv.isElementwiseOpAsConv && !activation.trainedQuantizer,
  );
  return {
    integerLayers: collectIds(draft.layers),
    weightOnlyLayers: collectIds(sortedNodes.filter(isWeightOnlyLayer)),
    sharedWeights: findSharedWeights(graph),
    integerNodes: collectIds(integerNodes),
    directIntegerNodes: collectIds(directIntegerNodes),
    pairs: describePairs(graph, sortedNodes, draft, keepsInputParams),
    fusibleConvs: new Map(fusibleUserConvs.map(([conv, activation]) => [conv.id, activation.id])),
  };
}
