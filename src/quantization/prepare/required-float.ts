/** Marks the nodes that must stay in float in any plan, because of what the model computes with their results. */

import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';
import { setPrecision } from '../../ir/graph/precision.js';
import { findAncestors, findDurationRoundings } from '../../ir/shapes/durations.js';
import { FLOAT_LAYER_WEIGHTS } from '../allocation/defaults.js';

/**
 * Marks as float, in place, every node that leads to a text-to-speech model's phoneme durations. The durations are
 * rounded to whole frames, so they have no gradient for the sensitivity analysis. The smallest of these nodes keep
 * float weights too, since they cost the fewest bytes.
 */
export function keepDurationsInFloat(graph: Graph): void {
  const countWeights = ({ operands }: Node): number =>
    Math.max(0, ...operands.map(({ constant }) => constant?.size ?? 0));
  const durationNodes = [...findAncestors(findDurationRoundings(graph).map(({ input }) => input))];
  let remainingFloatWeightCount = FLOAT_LAYER_WEIGHTS.maxDurationWeightFraction * sum(graph.nodes().map(countWeights));
  for (const node of durationNodes.sort((a, b) => countWeights(a) - countWeights(b))) {
    remainingFloatWeightCount -= countWeights(node);
    setPrecision(node, { kind: 'float', reason: 'durations', int8Weights: remainingFloatWeightCount < 0 });
  }
}

/**
 * Marks as float, in place, every node that leads to these anomaly scores, because ranges calibrated on normal data
 * would clip anomalies. The weights stay out of int8 too: a score is a small difference of large terms, which magnifies
 * their error.
 */
export function keepAnomalyScoresInFloat(graph: Graph, scoreNames: readonly string[]): void {
  for (const node of findAncestors(scoreNames.map((name) => graph.value(name)))) {
    setPrecision(node, { kind: 'float', reason: 'anomalies', int8Weights: false });
  }
}
