/**
 * Fusion-aware Q/DQ placement, from "Fusion-Aware QDQ Placement: Achieving Native Kernel Fusion in ONNX via Graph
 * Reordering" (Cory Coomler, Core Epoch LLC, DOI 10.5281/zenodo.20657989).
 *
 * A quantizer that wraps every node puts a QuantizeLinear/DequantizeLinear (Q/DQ) pair between a Conv and its
 * activation. That pair costs a round trip through float, and spends half its range on values that the activation
 * discards. With a zero point of 0, dequantizing is a multiplication by s > 0, which commutes with any f that has
 * f(sx) = s·f(x). So the pair can be left out:
 *
 *     naive           Q → DQ → Conv → Q → DQ → Relu → Q → DQ
 *     fusion-aware    Q → DQ → Conv →          Relu → Q → DQ
 *
 * Relu and LeakyRelu commute exactly. Clip(0, M) and HardSwish do not, and rely on the remaining pair being calibrated
 * on their output. The pair before a Sigmoid, a Tanh or a GELU is never left out.
 *
 * This file holds the paper's two phases, which take linear time. What goes beyond the paper is in
 * `complete-placement.ts` and `integer-region.ts`.
 */
import type { Settings } from '../../backends/targets/settings.js';
import { PAPER_ACTIVATIONS } from '../../backends/targets/targets.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import { findFollowingActivation } from '../../ir/operators.js';
import { findFollowingQuantizer } from '../../ir/trained-quantizers.js';
import { completePlacement, type PlacementDraft } from './complete-placement.js';
import { findIntegerRegion, isQuantizableLayer } from './integer-region.js';
import type { Placement } from './qdq-plan.js';

/**
 * Decides which tensors get a Q/DQ pair and which layers get int8 weights. The graph is not changed, and no
 * calibration statistics are needed.
 *
 * @param graph A float graph. Nodes that mixed-precision allocation marked as float stay in float.
 * @param settings `placement: 'paper'` follows the paper on any target. Otherwise the pair is left out only before the
 *   activations that the target fuses, because a Conv directly before any other activation would get no integer kernel.
 */
export function placeQdqPairs(graph: Graph, { target, placement }: Pick<Settings, 'target' | 'placement'>): Placement {
  const followsPaper = placement === 'paper';
  const fusibleActivations = followsPaper ? PAPER_ACTIVATIONS : target.fusedActivations;

  const sortedNodes = graph.nodes();
  const layers = new Set(sortedNodes.filter((node) => isQuantizableLayer(node, target) && !staysFloat(node)));
  const draft: PlacementDraft = {
    layers,
    // The layers, and the operators between them that will also run on quantized values.
    integerNodes: findIntegerRegion(sortedNodes, layers, target),
    fusibleConvs: new Map(),
    pairedTensors: new Set(),
    // Whether a Conv's result gets a pair even if only float nodes read it, since its kernel cannot output floats.
    needsOutputPairs: target.convNeedsOutputPair || followsPaper,
  };

  placePairsAroundLayers(draft, fusibleActivations); // Phase 1
  placePairsAfterActivations(draft); // Phase 2
  return completePlacement(graph, sortedNodes, draft, target);
}

/**
 * Returns the activation that makes a Conv fusible. A Conv is *fusible* if the only consumer of its output is one of
 * `fusibleActivations`: in the paper, Relu, LeakyRelu, Clip or HardSwish. A trained quantizer is such a Clip.
 */
function findFusibleActivation(conv: Node, fusibleActivations: readonly string[]): Node | undefined {
  const activation = findFollowingQuantizer(conv) ?? findFollowingActivation(conv, fusibleActivations);
  return activation && !staysFloat(activation) ? activation : undefined;
}

/**
 * Phase 1: every Conv gets a pair on its input, and, if `draft.needsOutputPairs`, a pair on its output unless it is
 * fusible. The int8 weights are written later, by `emit/emit.ts`, for every member of `draft.layers`.
 */
function placePairsAroundLayers(draft: PlacementDraft, fusibleActivations: readonly string[]): void {
  for (const layer of draft.layers) {
    draft.pairedTensors.add(layer.input);
    // Other weighted layers, such as Gemm, get only the pair on their input here.
    if (layer.typeUnlessExcluded !== 'Conv') continue;

    const activation = findFusibleActivation(layer, fusibleActivations);
    if (activation) draft.fusibleConvs.set(layer, activation);
    else if (draft.needsOutputPairs) draft.pairedTensors.add(layer.output);
  }
}

/**
 * Phase 2: every activation after a fusible Conv joins the integer nodes. If `draft.needsOutputPairs`, the Conv's
 * output pair goes after that activation, and is calibrated on the activation's output.
 */
function placePairsAfterActivations(draft: PlacementDraft): void {
  for (const activation of draft.fusibleConvs.values()) {
    draft.integerNodes.add(activation);
    if (draft.needsOutputPairs) draft.pairedTensors.add(activation.output);
  }
}

/** Returns the naive placement of the paper's ablation: one more pair between each fusible Conv and its activation. */
export function addNaivePairs(placement: Placement): Placement {
  const pairs = new Map(placement.pairs);
  // A node's id is the name of its output.
  for (const convOutput of placement.fusibleConvs.keys()) {
    // The pair has its own scale and zero point (`paramsSource`), and every consumer reads its DQ (`replacesFloat`).
    pairs.set(convOutput, { paramsSource: convOutput, replacesFloat: true, prefersAsymmetric: false, naive: true });
  }
  return { ...placement, pairs };
}
