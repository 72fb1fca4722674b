import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, TrainedQuantizer } from '../../../ir/graph/node.js';
import { clipBounds, REARRANGING_OPS } from '../../../ir/operators.js';
import {
  addTrainedQuantizer,
  findTrainedQuantizer,
  isSameQuantizer,
  onlyMovesValues,
} from '../../../ir/trained-quantizers.js';
import type { Rewrite } from '../../rewrite.js';
import { iterateNodes } from '../../rewrite.js';

/**
 * Moves each trained quantizer (see `ir/trained-quantizers.ts`) up to the node that computes its values, where the two
 * fuse into one int8 kernel. Rounding is monotonic, so every step here keeps the trained model's results exactly:
 *
 *     Conv → Relu → MaxPool → quantizer      becomes      Conv → quantizer with no negative levels → MaxPool
 */

/** The distance from a level, in steps, within which a Clip's bound counts as lying on that level. */
const LEVEL_TOLERANCE_STEPS = 1e-3;

/** Rounds as QuantizeLinear does, with ties to even. */
function roundToLevel(value: number, scale: number): number {
  const steps = Math.fround(value / scale);
  return Math.abs(steps % 1) === 0.5 ? 2 * Math.round(steps / 2) : Math.round(steps);
}

/** Returns the quantizer that equals a clamp to `bounds` and then `quantizer`, unless zero would leave its range. */
function narrowToBounds(quantizer: TrainedQuantizer, [low, high]: [number, number]): TrainedQuantizer | undefined {
  const { scale } = quantizer;
  const minLevel = Math.max(quantizer.minLevel, roundToLevel(low, scale));
  const maxLevel = Math.min(quantizer.maxLevel, roundToLevel(high, scale));
  return minLevel <= 0 && maxLevel >= 0 && minLevel < maxLevel ? { scale, minLevel, maxLevel } : undefined;
}

/** One way to simplify a quantizer's node. Returns whether it applied. */
type Rule = (graph: Graph, node: Node, quantizer: TrainedQuantizer) => boolean;

/** Removes a quantizer whose input is already rounded to its levels. */
const removeRedundant: Rule = (graph, node, { scale, minLevel, maxLevel }) => {
  const earlier = findTrainedQuantizer(node.input);
  if (earlier?.scale !== scale || earlier.minLevel < minLevel || earlier.maxLevel > maxLevel) return false;
  graph.replace(node.output, node.input);
  return true;
};

/** Merges two consecutive quantizers that have one scale. */
const mergeWithEarlier: Rule = (graph, node, { scale, minLevel, maxLevel }) => {
  const earlierNode = node.input.producer;
  const earlier = earlierNode?.trainedQuantizer;
  if (!earlierNode || earlier?.scale !== scale || node.input.soleConsumer !== node) return false;
  const merged = {
    scale,
    minLevel: Math.max(minLevel, earlier.minLevel),
    maxLevel: Math.min(maxLevel, earlier.maxLevel),
  };
  graph.replace(node.output, addTrainedQuantizer(graph, earlierNode.input, merged));
  return true;
};

/** Merges equal quantizers of one tensor. Some exporters give each consumer its own. */
const mergeWithSibling: Rule = (graph, node, quantizer) => {
  const sibling = [...node.input.consumers].find(
    (other) => other !== node && isSameQuantizer(other.trainedQuantizer, quantizer),
  );
  if (sibling) graph.replace(node.output, sibling.output);
  return sibling !== undefined;
};

/** Narrows the levels to the bounds of the Relu or Clip before the quantizer, and removes that node if no other reads it. */
const absorbEarlierClip: Rule = (graph, node, quantizer) => {
  const clip = node.input.producer;
  const bounds = clipBounds(clip);
  const narrowed = bounds && narrowToBounds(quantizer, bounds);
  if (!clip || !narrowed) return false;
  const isOnlyConsumer = node.input.soleConsumer === node;
  if (!isOnlyConsumer && isSameQuantizer(narrowed, quantizer)) return false;
  graph.replace(node.output, addTrainedQuantizer(graph, isOnlyConsumer ? clip.input : node.input, narrowed));
  return true;
};

/** Absorbs the Relu or Clip after the quantizer, if it clamps to levels. */
const absorbLaterClip: Rule = (graph, node, quantizer) => {
  const clip = node.output.soleConsumer;
  const bounds = clipBounds(clip);
  const narrowed = bounds && narrowToBounds(quantizer, bounds);
  if (!clip || !narrowed) return false;
  const { scale, minLevel, maxLevel } = quantizer;
  const clampsToLevels = bounds.every((bound) => {
    const level = Math.min(maxLevel, Math.max(minLevel, bound / scale));
    return Math.abs(level - Math.round(level)) < LEVEL_TOLERANCE_STEPS;
  });
  if (clampsToLevels) graph.replace(clip.output, addTrainedQuantizer(graph, node.input, narrowed));
  return clampsToLevels;
};

/** Swaps the quantizer with the data-movement operator before it. */
const hoistAboveDataMovement: Rule = (graph, node, quantizer) => {
  const dataMovementNode = node.input.producer;
  if (!dataMovementNode || node.input.soleConsumer !== node || !onlyMovesValues(dataMovementNode)) return false;
  // The other operators keep a part of their input, and the whole would have to be quantized.
  const { type, isLayoutCopy } = dataMovementNode;
  if (!REARRANGING_OPS.has(type) && type !== 'MaxPool' && type !== 'Resize' && !isLayoutCopy) return false;
  dataMovementNode.setInput(0, addTrainedQuantizer(graph, dataMovementNode.input, quantizer));
  graph.replace(node.output, node.input);
  return true;
};

/** Copies the quantizer after a Concat to each input that has none. */
const copyAboveConcat: Rule = (graph, node, quantizer) => {
  const concat = node.input.producer;
  if (concat?.typeUnlessExcluded !== 'Concat' || node.input.soleConsumer !== node) return false;
  const floatInputs = new Set(concat.operands.filter((input) => !input.constant && !findTrainedQuantizer(input)));
  for (const input of floatInputs) concat.replaceInput(input, addTrainedQuantizer(graph, input, quantizer));
  return floatInputs.size > 0;
};

const RULES = [
  removeRedundant,
  mergeWithEarlier,
  mergeWithSibling,
  absorbEarlierClip,
  absorbLaterClip,
  hoistAboveDataMovement,
  copyAboveConcat,
];

/** Hoists, merges and narrows the trained quantizers until none can change. */
export const hoistTrainedQuantizers: Rewrite = {
  name: 'hoist-trained-quantizers',
  apply(graph) {
    for (let revision = -1; revision !== graph.revision; ) {
      revision = graph.revision;
      for (const node of iterateNodes(graph, 'Clip')) {
        const quantizer = node.trainedQuantizer;
        if (quantizer) RULES.some((rule) => rule(graph, node, quantizer));
      }
    }
  },
};
