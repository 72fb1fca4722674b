import type { Settings } from '../../backends/targets/settings.js';
import { KenosisError } from '../../common/errors.js';
import { findWeightDequantizers } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, TrainedQuantizer, Value } from '../../ir/graph/node.js';
import { readQdqScales } from '../../ir/graph/qdq.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import { clipBounds, isQuantizeOrDequantize } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { addTrainedQuantizer } from '../../ir/trained-quantizers.js';
import type { RewriteContext } from '../../passes/apply.js';
import { hoistTrainedQuantizers } from '../../passes/lower/activations/hoist-trained-quantizers.js';
import { runPass } from '../../passes/pass.js';
import { iterateNodes } from '../../passes/rewrite.js';
import { foldConstants } from '../../passes/simplify/fold-constants.js';
import { removeIdentities } from '../../passes/simplify/remove-identities.js';

/**
 * Turns a model from quantization-aware training (QAT) into a float graph that remembers its scales, so that it can take
 * the same steps as any other model.
 *
 * - A weight's Q/DQ pair is folded. The weight is then float, but lies on its levels, and its layer's tag has the scales.
 * - An activation's pair becomes a trained quantizer (see `ir/trained-quantizers.ts`).
 *
 * An activation's pair that int8 kernels cannot use, such as a 16-bit or a per-channel one, stays in the graph as it is.
 */

const LIMITS_BY_TYPE = new Map<ElementType | undefined, [number, number]>([
  ['uint8', [0, 255]],
  ['int8', [-128, 127]],
]);

/** Returns the zero point of a Q or a DQ, if it is one constant number. */
const readZeroPoint = ({ inputs: [, , zeroPoint] }: Node): number | undefined => (zeroPoint ? zeroPoint.scalar : 0);

/** Matches the 8-bit per-tensor Q → DQ, or Q → Clip → DQ, that ends at a DQ. */
function matchPair(dequantize: Node): { input: Value; quantizer: TrainedQuantizer } | undefined {
  const clip = dequantize.input.producer?.type === 'Clip' ? dequantize.input.producer : undefined;
  const quantize = (clip ?? dequantize).input.producer;
  if (quantize?.type !== 'QuantizeLinear' || quantize.input.type !== 'float32') return undefined;
  const scale = quantize.inputs[1]?.scalar;
  const zeroPoint = readZeroPoint(quantize);
  const limits = LIMITS_BY_TYPE.get(quantize.output.type);
  const bounds = clip ? clipBounds(clip) : limits;
  if (!scale || !(scale > 0 && scale < Infinity) || zeroPoint === undefined || !limits || !bounds) return undefined;
  if (dequantize.inputs[1]?.scalar !== scale || readZeroPoint(dequantize) !== zeroPoint) return undefined;
  const minLevel = Math.max(limits[0], bounds[0]) - zeroPoint;
  const maxLevel = Math.min(limits[1], bounds[1]) - zeroPoint;
  if (minLevel > 0 || maxLevel < 0 || dequantize.output.type !== 'float32') return undefined;
  return { input: quantize.input, quantizer: { scale, minLevel, maxLevel } };
}

/**
 * Copies the scales of each dequantized weight to its layer's tag.
 *
 * @throws KenosisError `unsupported-model` for weights that int8 with per-channel scales cannot hold.
 */
function tagTrainedLayers(graph: Graph, modelName: string): void {
  for (const [node, dequantizer] of findWeightDequantizers(graph)) {
    let problem: string | undefined;
    if (!LIMITS_BY_TYPE.has(dequantizer.input.type)) problem = 'are not stored as 8-bit integers';
    else if (dequantizer.number('block_size', 0)) problem = 'have group-wise scales';
    else if (dequantizer.output.type !== 'float32') problem = 'are not dequantized to float32';
    if (problem)
      throw new KenosisError(
        'unsupported-model',
        `${modelName} cannot keep its trained scales: the weights of "${node.displayName}" ${problem}. Export it in float32 with INT8 quantizers, per tensor or per channel, or pass the FP32 model.`,
      );
    if (node.layer) node.layer = { ...node.layer, trainedScales: readQdqScales(dequantizer) };
  }
}

/** Sets whether the Q and DQ nodes are hidden from rewrites. */
function setPairsExcluded(graph: Graph, isExcluded: boolean): void {
  for (const node of graph.nodes()) if (isQuantizeOrDequantize(node)) node.excluded = isExcluded;
}

/** Surrounds the remaining pairs with fusion barriers. ONNX Runtime would otherwise fuse them into kernels that reject them. */
function isolateRemainingPairs(graph: Graph): void {
  const addBarrier = (input: Value): Value => Object.assign(graph.addNode('Sum', [input]), { excluded: true }).output;
  for (const node of graph.nodes()) {
    if (node.type === 'QuantizeLinear' && node.input.producer) node.setInput(0, addBarrier(node.input));
    if (node.type === 'DequantizeLinear') graph.insertAfterProducer(node.output, addBarrier, `${node.id}_dequantized`);
  }
}

async function replacePairs(graph: Graph, modelName: string, settings: Settings): Promise<void> {
  // Exporters compute scales, zero points and bounds with Casts and other nodes, which must fold before the pairs do.
  setPairsExcluded(graph, true);
  await foldConstants.apply(graph, settings);
  tagTrainedLayers(graph, modelName);
  setPairsExcluded(graph, false);
  await foldConstants.apply(graph, settings);
  removeIdentities.apply(graph, settings);
  for (const dequantize of iterateNodes(graph, 'DequantizeLinear')) {
    const pair = matchPair(dequantize);
    if (pair) graph.replace(dequantize.output, addTrainedQuantizer(graph, pair.input, pair.quantizer));
  }
  setPairsExcluded(graph, true);
  if (settings.target.implicitlyFusedOps.length) isolateRemainingPairs(graph);
  hoistTrainedQuantizers.apply(graph, settings);
  graph.prune();
  inferShapes(graph);
}

/**
 * Returns a float copy of a QAT graph, with its trained scales attached.
 *
 * @param source A graph with tagged layers and recorded shapes.
 * @throws KenosisError `unsupported-model` if the weights are not 8-bit integers with per-tensor or per-channel scales.
 */
export async function importTrainedScales(source: Graph, { reference, settings, job }: RewriteContext): Promise<Graph> {
  const graph = source.clone();
  const pass = { name: 'import-trained-scales', apply: () => replacePairs(graph, reference.name, settings) };
  await runPass(graph, pass, settings, job);
  return graph;
}
