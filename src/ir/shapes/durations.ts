/**
 * Finds where a text-to-speech model rounds its predicted phoneme durations to whole frames. Those counts set the
 * output's length, so a small quantization error before the rounding changes the shape of everything after it.
 */

import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import { isLayerType, SHAPE_READING_OPS } from '../operators.js';

const ROUNDING_OPS = new Set(['Ceil', 'Floor', 'Round']);

/**
 * Returns the nodes that these values are computed from. The search includes a Shape or a Size but goes no further,
 * since those operators read no element of their input.
 */
export function findAncestors(values: readonly Value[]): Set<Node> {
  const ancestors = new Set(values.flatMap(({ producer }) => producer ?? []));
  // The loop also visits the nodes that it adds.
  for (const node of ancestors) {
    if (SHAPE_READING_OPS.has(node.type)) continue;
    for (const { producer } of node.operands) {
      if (producer) ancestors.add(producer);
    }
  }
  return ancestors;
}

/**
 * Returns each Ceil, Floor or Round that lies between a weighted layer and a Range node. The layer predicts durations,
 * and the Range enumerates the output's frames, so the rounded values decide the output's length.
 */
export function findDurationRoundings(graph: Graph): Node[] {
  const rangeNodes = graph.nodes().filter(({ type }) => type === 'Range');
  const beforeRanges = findAncestors(rangeNodes.flatMap(({ operands }) => operands));
  const roundings = [...beforeRanges].filter(({ type }) => ROUNDING_OPS.has(type));
  return roundings.filter(({ input }) => [...findAncestors([input])].some(({ type }) => isLayerType(type)));
}
