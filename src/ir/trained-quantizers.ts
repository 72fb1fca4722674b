import type { Graph } from './graph/graph.js';
import type { Node, TrainedQuantizer, Value } from './graph/node.js';
import { fitsIntegerKernel, REARRANGING_OPS } from './operators.js';

/**
 * Trained quantizers: the activation Q/DQ pairs of a model from quantization-aware training (QAT).
 *
 * While the graph is rewritten and calibrated, each such pair is a Clip to the pair's range, whose node carries the
 * pair's parameters in `trainedQuantizer`. The graph then saturates where the trained model does, but does not round, so
 * rewrites can be checked as precisely as in any float model. Q/DQ emission turns the Clip back into a pair.
 */

/** Adds the Clip that stands for a trained quantizer, and returns its output. */
export function addTrainedQuantizer(graph: Graph, input: Value, quantizer: TrainedQuantizer): Value {
  const bounds = [quantizer.minLevel, quantizer.maxLevel].map((level) => graph.scalar(level * quantizer.scale));
  const clip = graph.addNode('Clip', [input, ...bounds], {}, `${input.name}_trained`);
  clip.trainedQuantizer = quantizer;
  return clip.output;
}

export function isSameQuantizer(a: TrainedQuantizer | undefined, b: TrainedQuantizer | undefined): boolean {
  return a?.scale === b?.scale && a?.minLevel === b?.minLevel && a?.maxLevel === b?.maxLevel;
}

/** Returns the number of steps between a quantizer's lowest and highest level, which is 255 if it uses all 8 bits. */
export const countSteps = ({ minLevel, maxLevel }: TrainedQuantizer): number => maxLevel - minLevel;

/** Returns the trained quantizer that is the only consumer of a node's output, if there is one. */
export function findFollowingQuantizer({ output: { soleConsumer } }: Node): Node | undefined {
  return soleConsumer?.trainedQuantizer ? soleConsumer : undefined;
}

const SELECTING_OPS: ReadonlySet<string> = new Set(['MaxPool', 'Resize', 'Slice', 'Split', 'Gather', 'Expand', 'Tile']);

/** Whether each element of a node's outputs is zero or an element of its first input. Such a node commutes with rounding. */
export function onlyMovesValues(node: Node): boolean {
  const type = node.typeUnlessExcluded;
  return (REARRANGING_OPS.has(type) || SELECTING_OPS.has(type)) && fitsIntegerKernel(node);
}

/** Returns the trained quantizer that has rounded every element of a tensor, if only data movement has followed it. */
export function findTrainedQuantizer({ producer }: Value): TrainedQuantizer | undefined {
  if (!producer || producer.trainedQuantizer) return producer?.trainedQuantizer;
  const isConcat = producer.typeUnlessExcluded === 'Concat';
  if (!isConcat && !onlyMovesValues(producer) && producer.typeUnlessExcluded !== 'Relu') return undefined;
  const quantizer = findTrainedQuantizer(producer.input);
  if (!quantizer || !isConcat) return quantizer;
  const otherInputs = producer.operands.slice(1);
  return otherInputs.every((input) => isSameQuantizer(findTrainedQuantizer(input), quantizer)) ? quantizer : undefined;
}

/** Whether a graph has trained quantizers, or layers with trained weight scales. */
export function hasTrainedScales(graph: Graph): boolean {
  return graph.nodes().some(({ trainedQuantizer, layer }) => trainedQuantizer ?? layer?.trainedScales);
}
