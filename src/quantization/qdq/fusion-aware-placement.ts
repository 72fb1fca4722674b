import type { Settings } from '../../backends/targets/settings.js';
import { PAPER_ACTIVATIONS } from '../../backends/targets/targets.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { needsFloatWeights, staysFloat } from '../../ir/graph/precision.js';
import { findSharedWeights } from '../../ir/graph/shared-weights.js';
import { dataConsumers, dataInputs, findFollowingActivation } from '../../ir/operators.js';
import { findGatedTensors } from '../../passes/patterns/gated-activations.js';
import {
  findIntegerRegion,
  isQuantizableLayer,
  preservesQuantParams,
  runsOnQuantizedValues,
} from './integer-region.js';
import type { Placement } from './qdq-plan.js';

/** With fewer, the scales and the nodes that restore them take as much room as int8 saves. */
export const MIN_WEIGHTS_FOR_INT8_STORAGE = 256;

/** The paper's two phases, then pairs for the operators that join the layers. Linear in the size of the graph. */
export function placeQdqPairs(graph: Graph, { target, placement }: Pick<Settings, 'target' | 'placement'>): Placement {
  const sorted = graph.nodes();
  const layers = new Set(sorted.filter((node) => isQuantizableLayer(node, target) && !staysFloat(node)));
  const integer = findIntegerRegion(sorted, layers, target);
  const crossed = placement === 'paper' ? PAPER_ACTIVATIONS : target.fusedActivations;
  const outputPairs = target.convNeedsOutputPair || placement === 'paper';
  const paired = new Set<Value>();

  // Phase 1: every layer gets a pair on its input, and every Conv one on its output unless it is fusible.
  const fusible = new Map<Node, Node>();
  for (const layer of layers) {
    paired.add(layer.input);
    if (layer.op !== 'Conv') continue;
    const activation = findFollowingActivation(layer, crossed);
    if (activation && !staysFloat(activation)) fusible.set(layer, activation);
    else if (outputPairs) paired.add(layer.output);
  }

  // Phase 2: the activation behind a fusible Conv gets the pair.
  for (const activation of fusible.values()) {
    integer.add(activation);
    if (outputPairs) paired.add(activation.output);
  }

  const fused = new Set(fusible.values());
  for (const node of integer) {
    const activation = target.dataMovementOps.includes(node.op)
      ? undefined
      : findFollowingActivation(node, target.fusedActivations);
    if (activation && integer.has(activation) && !fused.has(node)) fused.add(activation);
  }
  const onCodes = new Set([...integer].filter((node) => runsOnQuantizedValues(node, target, fused.has(node))));
  const carriesGrid = (node: Node): boolean => preservesQuantParams(node, target, fused.has(node));
  for (const node of integer) {
    const endsRegion =
      outputPairs && !layers.has(node) && node.results.some((value) => dataConsumers(value).some(staysFloat));
    if (endsRegion) for (const value of node.results) paired.add(value);
    if (fused.has(node) || layers.has(node)) continue;
    const absorbed = target.fusesResidualAdd && node.op === 'Add' ? absorbedBranch(node, layers) : undefined;
    for (const value of dataInputs(node)) if (value !== absorbed) paired.add(value);
    if (carriesGrid(node)) for (const value of node.results) paired.add(value);
  }

  const ids = (nodes: Iterable<Node>): Set<string> => new Set([...nodes].map(({ id }) => id));
  return {
    integerLayers: ids(layers),
    weightOnlyLayers: ids(
      sorted.filter(
        (node) =>
          staysFloat(node) &&
          !needsFloatWeights(node) &&
          (asLayer(node)?.weight.size ?? 0) >= MIN_WEIGHTS_FOR_INT8_STORAGE,
      ),
    ),
    sharedWeights: findSharedWeights(graph),
    integerNodes: ids(sorted.filter((node) => integer.has(node))),
    directIntegerNodes: ids(sorted.filter((node) => onCodes.has(node))),
    pairs: describePairs(graph, sorted, paired, integer, carriesGrid),
    fusibleConvs: new Map(
      [...fusible].filter(([conv]) => !conv.isElementwiseConv).map(([conv, activation]) => [conv.id, activation.id]),
    ),
  };
}

/** The ablation's control: one more pair between each Conv and its activation. */
export function addNaivePairs(placement: Placement): Placement {
  const pairs = new Map(placement.pairs);
  for (const conv of placement.fusibleConvs.keys()) {
    pairs.set(conv, { paramsSource: conv, replacesFloat: true, prefersAsymmetric: false, naive: true });
  }
  return { ...placement, pairs };
}

function absorbedBranch(add: Node, layers: ReadonlySet<Node>): Value | undefined {
  const [a, b] = add.operands;
  const fromConv = ({ producer, soleConsumer }: Value): boolean =>
    producer?.op === 'Conv' && layers.has(producer) && soleConsumer === add;
  return a !== b && sampleElementCount(a) === sampleElementCount(b) ? [a, b].find(fromConv) : undefined;
}

function describePairs(
  graph: Graph,
  sorted: readonly Node[],
  paired: ReadonlySet<Value>,
  integer: ReadonlySet<Node>,
  carriesGrid: (node: Node) => boolean,
): Placement['pairs'] {
  const pairs: Placement['pairs'] = new Map();
  const gated: Set<Value> = findGatedTensors(sorted);
  for (const value of [...graph.inputs, ...sorted.flatMap((node) => node.results)]) {
    if (!paired.has(value)) continue;
    const { name, producer } = value;
    const replacesFloat = producer !== undefined && integer.has(producer);
    const carried = replacesFloat && carriesGrid(producer) ? pairs.get(producer.input.name) : undefined;
    const lopsided =
      gated.has(value) || dataConsumers(value).some((reader) => reader.op === 'Gemm' && integer.has(reader));
    pairs.set(name, {
      paramsSource: carried?.paramsSource ?? name,
      replacesFloat,
      prefersAsymmetric: lopsided,
      naive: false,
    });
    const root = carried && pairs.get(carried.paramsSource);
    if (root && lopsided) root.prefersAsymmetric = true;
  }
  return pairs;
}
