import type { Target } from '../../../backends/targets/targets.js';
import { required } from '../../../common/errors.js';
import { sum } from '../../../common/math.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { dataConsumers, VALUE_PRESERVING_OPS } from '../../../ir/operators.js';
import { ErrorModel, findPrecedingLayerLabel } from '../../allocation/estimates/error-model.js';
import { NEVER } from '../../allocation/min-cut/min-cut.js';
import { MinCutProblem } from '../../allocation/min-cut/problem.js';
import type { SensitivityMap } from '../../allocation/sensitivity/tensor-sensitivity.js';
import {
  findNodesToQuantize,
  isReluFusedOnNpu,
  listActivations,
  listFloatInputs,
  listFloatOutputs,
} from './supported-nodes.js';

/** An NPU does about this many products of eight bits in the time that it moves a byte. It is an estimate, not a timing. */
const PRODUCTS_A_BYTE = 64;

/** In bytes, at eight bits. Sixteen take twice as much. */
function workOf(node: Node): number {
  const layer = asLayer(node);
  const depth = layer
    ? layer.groupInputs * layer.taps
    : node.op === 'MatMul'
      ? (node.input.sampleDims?.at(-1) ?? 0)
      : 0;
  const moved = [...(layer ? [node.input] : listFloatInputs(node)), ...listFloatOutputs(node)];
  // The chip only views its input anew.
  if (VALUE_PRESERVING_OPS.has(node.op) && node.op !== 'Transpose') return 1;
  const bytes = sum(moved.map((value) => value.constant?.size ?? sampleElementCount(value)));
  return bytes + (depth * sampleElementCount(node.output)) / PRODUCTS_A_BYTE;
}

/** Anchors, strides and biases would be rounded too, and the survey does not see that. */
function readsFineConstant(node: Node): boolean {
  const isFine = ({ constant }: Value): boolean => (constant?.size ?? 0) > 1;
  return ['Add', 'Sub', 'Mul', 'Div', 'Concat', 'Where'].includes(node.op) && listFloatInputs(node).some(isFine);
}

/** The same minimum cut as on a CPU. Here a node's variable is true for eight bits, and false for sixteen. */
export function buildBitWidthProblem(graph: Graph, surveyed: SensitivityMap, target: Target): MinCutProblem {
  const problem = new MinCutProblem();
  const nodes = findNodesToQuantize(graph);
  for (const node of nodes) {
    const before = isReluFusedOnNpu(node)
      ? problem.nodeVariables.get(required(node.input.producer, 'producer'))
      : undefined;
    const narrow = before ?? problem.newVariable();
    problem.nodeVariables.set(node, narrow);
    if (before !== undefined) continue;
    const weights = asLayer(node)?.weight.size ?? 0;
    problem.addCostIf(narrow, { name: 'integer kernel', time: weights + workOf(node) });
    problem.addCostUnless(narrow, { name: 'integer kernel', time: weights + 2 * workOf(node) });
    if (readsFineConstant(node)) problem.addImplication(narrow, NEVER);
  }
  const errors = new ErrorModel(graph, surveyed);
  for (const value of listActivations(nodes)) {
    if (isReluFusedOnNpu(value.soleConsumer)) continue;
    const readers = dataConsumers(value).flatMap((reader) => problem.nodeVariables.get(reader) ?? []);
    const made = value.producer && problem.nodeVariables.get(value.producer);
    const { rounding, channelImbalance: unevenness } = errors.predictTensorError(value);
    // The channels have had their gains by now.
    const error = rounding + unevenness;
    const cost = { name: 'activation rounding', error, layer: findPrecedingLayerLabel(value) } as const;
    // What only moves codes rounds nothing again.
    const isCarried =
      made !== undefined &&
      target.dataMovementOps.includes(value.producer?.op ?? '') &&
      !value.producer?.input.constant;
    if (isCarried) problem.addBoundaryCost(problem.anyOf(readers), made, cost);
    else problem.addCostIf(problem.anyOf(made === undefined ? readers : [made, ...readers]), cost);
    if (made === undefined) continue;
    const conversion = { name: 'quantize', time: 3 * sampleElementCount(value) } as const;
    problem.addBoundaryCost(made, problem.allOf(readers), conversion);
    problem.addBoundaryCost(problem.anyOf(readers), made, conversion);
  }
  return problem;
}
