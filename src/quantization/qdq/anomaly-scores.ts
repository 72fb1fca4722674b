/**
 * Recognizes the outputs of anomaly detectors.
 *
 * Such a model is trained and calibrated on normal data, and exists to react to inputs unlike it. Quantization ranges
 * from that calibration would clip exactly those inputs. The detector's score is a distance from normal data: Euclidean
 * (PatchCore), Mahalanobis (PaDiM), a reconstruction or distillation error (autoencoders, EfficientAD), or a squared
 * norm (normalizing flows).
 */
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isLayerType, POOLING_OPS, REARRANGING_OPS, SHAPE_READING_OPS } from '../../ir/operators.js';

/** The names that anomalib and similar libraries give to these outputs. */
const ANOMALY_OUTPUT_NAME = /anomal|novelty|outlier/i;

const AGGREGATING_OPS = /^Reduce(Sum|Mean|Max|Min)$/;
const NORM_OPS = /^Reduce(SumSquare|L1|L2)$/;
/** Operators whose output does not keep growing with their input. */
const NON_GROWING_OPS = /^(Reciprocal|Softmax|LogSoftmax|Tanh|Erf|Sin|Cos|\w*Normalization)$/;

/** Returns the tensor before any Reshape, Transpose or similar operators that produce this one. */
function skipRearrangements(value: Value): Value {
  const { producer } = value;
  return producer && REARRANGING_OPS.has(producer.type) ? skipRearrangements(producer.input) : value;
}

function isDifference(value: Value): boolean {
  return skipRearrangements(value).producer?.type === 'Sub';
}

/** Returns x if a value is x·A or A·x for a constant matrix A, and otherwise the value. Rearrangements are skipped. */
function skipConstantMatMul(operand: Value): Value {
  const value = skipRearrangements(operand);
  if (value.producer?.type !== 'MatMul') return value;
  const variableOperands = value.producer.operands.filter(({ constant }) => !constant);
  return variableOperands.length === 1 ? skipRearrangements(variableOperands[0]) : value;
}

/** Returns x if the node computes |x|, x², or the quadratic form x·A·x of a difference x. */
function matchMagnitudeOperand({ type, input, inputs, operands }: Node): Value | undefined {
  if (type === 'Abs' || (type === 'Pow' && inputs[1]?.scalar === 2)) return input;
  if (type !== 'Mul' && type !== 'MatMul') return undefined;
  if (type === 'Mul' && inputs[0] === inputs[1]) return input;
  const [left, right] = operands.map(skipConstantMatMul);
  return left === right && isDifference(left) ? left : undefined;
}

/** Returns whether a node is a Conv with no negative weight, such as the Gaussian blur of an anomaly map. */
function isBlurConv({ type, inputs }: Node): boolean {
  return type === 'Conv' && (inputs[1]?.constant?.floats().every((weight) => weight >= 0) ?? false);
}

/**
 * Returns the operands whose magnitude the output's magnitude is assumed to grow with. By default that is every
 * operand. A learned layer has no such operand, since its output is no longer a distance.
 */
function findGrowingOperands(node: Node): Value[] {
  if (SHAPE_READING_OPS.has(node.type) || NON_GROWING_OPS.test(node.type)) return [];
  if (isLayerType(node.type) && !isBlurConv(node)) return [];
  if (node.type === 'Pow' && (node.inputs[1]?.scalar ?? 0) < 0) return [];
  return node.type === 'Div' ? [node.input] : node.operands;
}

/** Returns whether an output is computed from a distance or a norm, with no learned layer in between. */
function isDistance(output: Value): boolean {
  // The search walks back from the output. `isAggregated` says that a reduction or a pool lies between the value and
  // the output.
  const pending = [{ value: output, isAggregated: false }];
  const visitedAggregated = new Set<Node>();
  const visitedElementwise = new Set<Node>();
  for (const { value, isAggregated } of pending) {
    const node = value.producer;
    const visited = isAggregated ? visitedAggregated : visitedElementwise;
    if (!node || value.type !== 'float32' || visited.has(node)) continue;
    visited.add(node);

    // |x| or x² counts as a distance if it is aggregated afterwards, or if x is a difference.
    const operand = matchMagnitudeOperand(node);
    if (NORM_OPS.test(node.type) || (operand && (isAggregated || isDifference(operand)))) return true;

    const areOperandsAggregated = isAggregated || AGGREGATING_OPS.test(node.type) || POOLING_OPS.has(node.type);
    for (const next of findGrowingOperands(node)) pending.push({ value: next, isAggregated: areOperandsAggregated });
  }
  return false;
}

/** Returns the outputs that are anomaly scores or anomaly maps. */
export function findAnomalyScores(graph: Graph): Value[] {
  return graph.outputs.filter((output) => ANOMALY_OUTPUT_NAME.test(output.name) || isDistance(output));
}
