/**
 * Recognizes the outputs of anomaly detectors.
 *
 * Such a model is trained and calibrated on normal data, and exists to react to inputs unlike it. Static ranges would
 * clip exactly those inputs. Its score is a distance from normal data: Euclidean (PatchCore), Mahalanobis (PaDiM),
 * a reconstruction or distillation error (autoencoders, EfficientAD), or a squared norm (normalizing flows).
 */
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isLayerType, POOLING_OPS, SHAPE_ONLY_OPS, VALUE_PRESERVING_OPS } from '../../ir/operators.js';

/** What anomalib and similar libraries call these outputs. */
const OUTPUT_NAME = /anomal|novelty|outlier/i;

const AGGREGATES = /^Reduce(Sum|Mean|Max|Min)$/;
const NORMS = /^Reduce(SumSquare|L1|L2)$/;
/** After these, the result no longer grows with the input. */
const SCALE_FREE = /^(Reciprocal|Softmax|LogSoftmax|Tanh|Erf|Sin|Cos|\w*Normalization)$/;

function withoutRearranging(value: Value): Value {
  const { producer } = value;
  return producer && VALUE_PRESERVING_OPS.has(producer.type) ? withoutRearranging(producer.input) : value;
}

const isDifference = (value: Value): boolean => withoutRearranging(value).producer?.type === 'Sub';

/** Returns x, if the node computes |x|, x², or the quadratic form x·A·x of a difference. */
function magnitudeOperand({ type, input, inputs, operands }: Node): Value | undefined {
  if (type === 'Abs' || (type === 'Pow' && inputs[1]?.scalar === 2)) return input;
  if (type !== 'Mul' && type !== 'MatMul') return undefined;
  if (type === 'Mul' && inputs[0] === inputs[1]) return input;
  const [left, right] = operands.map((operand) => {
    const value = withoutRearranging(operand);
    const variable = value.producer?.type === 'MatMul' && value.producer.operands.filter(({ constant }) => !constant);
    return variable && variable.length === 1 ? withoutRearranging(variable[0]) : value;
  });
  return left === right && isDifference(left) ? left : undefined;
}

/** A Conv with no negative weight, such as the Gaussian blur of an anomaly map. */
function isSmoothing({ type, inputs }: Node): boolean {
  return type === 'Conv' && (inputs[1]?.constant?.floats().every((weight) => weight >= 0) ?? false);
}

/** The operands that a node's result grows with. A learned layer ends the search: its result is no longer a distance. */
function growingOperands(node: Node): Value[] {
  if (SHAPE_ONLY_OPS.has(node.type) || SCALE_FREE.test(node.type)) return [];
  if (isLayerType(node.type) && !isSmoothing(node)) return [];
  if (node.type === 'Pow' && (node.inputs[1]?.scalar ?? 0) < 0) return [];
  return node.type === 'Div' ? [node.input] : node.operands;
}

/** Whether a value is computed from a distance or a norm, with no learned layer after that. */
function isDistance(output: Value): boolean {
  const visited = { aggregated: new Set<Node>(), elementwise: new Set<Node>() };
  const pending = [{ value: output, isAggregated: false }];
  for (const { value, isAggregated } of pending) {
    const node = value.producer;
    const seen = isAggregated ? visited.aggregated : visited.elementwise;
    if (!node || value.type !== 'float32' || seen.has(node)) continue;
    seen.add(node);
    const operand = magnitudeOperand(node);
    if (NORMS.test(node.type) || (operand && (isAggregated || isDifference(operand)))) return true;
    const aggregates = isAggregated || AGGREGATES.test(node.type) || POOLING_OPS.has(node.type);
    pending.push(...growingOperands(node).map((next) => ({ value: next, isAggregated: aggregates })));
  }
  return false;
}

/** Returns the outputs that are anomaly scores or maps. */
export function findAnomalyScores(graph: Graph): Value[] {
  return graph.outputs.filter((output) => OUTPUT_NAME.test(output.name) || isDistance(output));
}
