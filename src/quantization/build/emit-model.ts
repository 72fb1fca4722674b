/**
 * The *emit* step, which writes built parts as ONNX graphs. Its stages run in this order, and each leaves alone the layers
 * that the plan gives to another:
 *
 * 1. Q/DQ pairs, and the weights of the layers with `int8` storage.
 * 2. The layers whose schemes have `custom` storage.
 * 3. FP16 arithmetic, if the target computes in it.
 * 4. The storage of the weights and large constants that are still float32.
 */

import type { Dataset } from '../../data/dataset.js';
import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import type { Tensor } from '../../ir/graph/tensor.js';
import { editAllScopes } from '../../ir/onnx/bodies.js';
import { importDomain } from '../../ir/onnx/write.js';
import { CONTRIB_DOMAIN, isMatMulNBits } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { runPass } from '../../passes/pass.js';
import type { FlattenedPart } from '../prepare/flatten-branches.js';
import { hasGemmForm } from '../prepare/prepared-model.js';
import type { RunContext } from '../prepare/run-context.js';
import type { SampleSplit } from '../prepare/samples.js';
import { getCalibrationData } from '../prepare/samples.js';
import { createPartInputProvider } from '../prepare/simplify-parts.js';
import { createLateWeightCompressionPass, storeRemainingConstants } from '../qdq/emit/store-weights.js';
import { convertPartToFp16, prepareForFp16 } from '../schemes/fp16/convert-to-fp16.js';
import { FP16_DEFAULTS } from '../schemes/fp16/defaults.js';
import { observeMaxMagnitudes } from '../schemes/fp16/observe-ranges.js';
import { getScheme } from '../schemes/registry.js';
import type { EmitPurpose } from '../schemes/static/quantize-part.js';
import type { PartBuild } from './build-part.js';
import { applyLayerConfigs } from './mark-nodes.js';

/** Replaces each layer that has `custom` storage, also in subgraphs. Every weight is stored once, in the outermost graph. */
function emitCustomLayers(root: Graph, emitters: PartBuild['emitters']): void {
  const storedNames = new Map<Tensor, string>();
  editAllScopes(root, (graph) => {
    inferShapes(graph);
    const store = (tensor: Tensor, nameHint: string): Value => {
      const name = storedNames.get(tensor) ?? root.constant(tensor, nameHint).name;
      storedNames.set(tensor, name);
      return graph.define(name);
    };
    for (const node of graph.nodes()) {
      const config = node.layer?.config;
      const replacement = config && emitters.get(getScheme(config))?.(node, { graph, store });
      if (replacement) graph.replace(node.output, replacement);
    }
    if (graph.nodes().some(isMatMulNBits)) importDomain(root, CONTRIB_DOMAIN);
    decomposeUnsupportedGelus(graph);
  });
  root.prune();
}

/** Writes a part's quantized layers. Its If branches stay flattened if the graph is only for validation. */
export async function emitPart(build: PartBuild, purpose: EmitPurpose): Promise<Graph> {
  const { prepared, plan, markedGraph, region, emitters } = build;
  const { simplified, settings } = prepared;
  const job = purpose.isFinal ? prepared.job : undefined;
  const flatGraph = region ? await region.emit(purpose) : markedGraph.clone();
  const graph = purpose.keepsBranchesFlat ? flatGraph.clone() : simplified.restoreBranches(flatGraph.clone());
  applyLayerConfigs(graph, plan);
  if (emitters.size)
    await runPass(graph, { name: 'write-layers', apply: () => emitCustomLayers(graph, emitters) }, settings, job);
  else decomposeUnsupportedGelus(graph);
  if (region?.calibratedPart) await runPass(graph, createLateWeightCompressionPass(flatGraph), settings, job);
  return graph;
}

/** Converts each part to FP16 arithmetic. The observed magnitudes decide which nodes must stay in FP32. */
async function convertToFp16(graphs: readonly Graph[], samples: SampleSplit, run: RunContext): Promise<Graph[]> {
  const { parts, protocol, sources, job } = run;
  // A few samples are run first, to find which If branches are taken. Those are then flattened.
  const branchDiscoverySamples = samples.calibration.subsample(FP16_DEFAULTS.branchDiscoverySamples);
  const branchDiscoveryData = getCalibrationData({ ...samples, calibration: branchDiscoverySamples }, run);
  const getPartInputs = createPartInputProvider(getCalibrationData(samples, run), branchDiscoveryData, run);
  const flattenedParts: FlattenedPart[] = [];
  for (const [index, part] of parts.entries())
    flattenedParts.push(await prepareForFp16(graphs[index], await getPartInputs(part), job));

  // A single sample may hold the value that overflows, so the ranges are observed on all of them.
  const rangeData = getCalibrationData({ ...samples, calibration: mergeCalibSamples(samples) }, run);
  const maxMagnitudes = await observeMaxMagnitudes(flattenedParts, protocol, rangeData);
  return flattenedParts.map((part, index) => convertPartToFp16(part, maxMagnitudes[index], sources.isSynthetic, job));
}

/** Returns the union of the sets that were drawn from `--calib`: the calibration set, its extended version, and any held-out set. */
function mergeCalibSamples({ calibration, extended, evaluation }: SampleSplit): Dataset {
  const otherSets = evaluation.on === 'held-out' ? [extended, evaluation.data] : [extended];
  // `itemsWithSideInputs` are the samples with the fixed-value inputs, such as those of `--input`, added to each.
  let merged = calibration;
  for (const samples of otherSets) merged = merged.concat(samples.without(...merged.names).itemsWithSideInputs);
  return merged;
}

/**
 * Writes all parts of a model. A model that is not final keeps FP32 arithmetic, since the CPU that evaluates it has no
 * other.
 */
export async function emitModel(
  builds: readonly PartBuild[],
  samples: SampleSplit,
  purpose: EmitPurpose,
  run: RunContext,
): Promise<Graph[]> {
  const { settings, job } = run;
  let graphs: Graph[] = [];
  for (const build of builds) graphs.push(await emitPart(build, purpose));
  const targetsFp16 = settings.target.floatType === 'float16';
  if (targetsFp16 && purpose.isFinal) graphs = await convertToFp16(graphs, samples, run);
  for (const [index, graph] of graphs.entries()) {
    // Q/DQ emission has already stored the constants of a graph in the Gemm form.
    if (hasGemmForm(builds[index].prepared.schemes) && !targetsFp16) continue;
    const pass = { name: 'store-weights', apply: () => storeRemainingConstants(graph, settings.target) };
    await runPass(graph, pass, settings, purpose.isFinal ? job : undefined);
  }
  return graphs;
}
