/**
 * The *simplify* step. It brings each *part* (one ONNX graph of the model) into the form that its schemes need, and sets
 * up the data on which they are calibrated. No later step reads the user's graphs.
 */

import type { Settings } from '../../backends/targets/settings.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { required } from '../../common/errors.js';
import type { Dataset } from '../../data/dataset.js';
import { Baseline } from '../../evaluation/fidelity/baseline.js';
import { isQatFile } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import { findSharedWeights } from '../../ir/graph/shared-weights.js';
import type { TargetOpset } from '../../ir/onnx/raise-opset.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { isAttentionSoftmax } from '../../ir/operators.js';
import { hasTrainedScales } from '../../ir/trained-quantizers.js';
import { applyRewrites } from '../../passes/apply.js';
import { supportsAttentionOperators } from '../../passes/lower/transformers/attention-patterns.js';
import { fusesEncoderAttention } from '../../passes/lower/transformers/fuse-encoder-attention.js';
import { mergeMatmuls } from '../../passes/lower/transformers/merge-matmuls.js';
import { splitPinnedExperts } from '../../passes/lower/transformers/split-stacked-experts.js';
import { findMatrixUse } from '../../passes/patterns/weight-matrices.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { normalizePinnedGemms } from '../../passes/simplify/normalize-gemms.js';
import type { Pins } from '../plan/pins.js';
import { checkPinsAreSupported } from '../plan/pins.js';
import { isLookup, listWeightedNodes } from '../plan/weighted-nodes.js';
import { keepUntrainedLayersInFloat } from '../qat/missing-scales.js';
import { checkQatSchemes, withScalePreservingRewrites } from '../qat/qat-settings.js';
import { findAnomalyScores } from '../qdq/anomaly-scores.js';
import { getScheme } from '../schemes/registry.js';
import { ATTENTION_REWRITES, MATMUL_SCHEME_REWRITES, REWRITES_BEFORE_ALLOCATION } from '../schemes/rewrite-order.js';
import type { LayerNode, Scheme } from '../schemes/scheme.js';
import { isStatic } from '../schemes/scheme.js';
import { limitCalibrationSamples } from '../schemes/static/sample-count.js';
import { W4_GROUP } from '../schemes/w4-group.js';
import { W8A8_DYNAMIC } from '../schemes/w8a8-dynamic.js';
import { checkHasWeightsToQuantize, createNothingToQuantizeError } from './check-model.js';
import { keepRarelyRunNodesInFloat, warnOfSyntheticSample } from './coverage-checks.js';
import { createMatrixQuantizers } from './matrix-inputs.js';
import { keepMaskedTensorsInFloat } from './padding.js';
import type { PreparedModel, PreparedPart } from './prepared-model.js';
import { hasGemmForm } from './prepared-model.js';
import { keepAnomalyScoresInFloat, keepDurationsInFloat } from './required-float.js';
import type { ModelPart, RunContext } from './run-context.js';
import type { SampleSplit } from './samples.js';
import { getCalibrationData, splitSamples } from './samples.js';
import type { PartInputProvider, SimplifiedPart } from './simplify-parts.js';
import { createPartInputProvider, simplifyPart } from './simplify-parts.js';

/**
 * The number of samples on which a multi-graph model is run to record a graph's inputs, if those inputs only serve to
 * verify its rewrites.
 */
const TRACED_SAMPLE_COUNT = 2;

/** Lists the schemes that a part's layers may end up with: those that are allowed, and those of its pins. */
function listPossibleSchemes(part: ModelPart, allowed: readonly Scheme[], pins: Pins): Scheme[] {
  const pinned = part.layers.flatMap(({ name }) => pins.get(name) ?? []).map(getScheme);
  return [...new Set([...allowed, ...pinned])];
}

/** Returns the opset that a part's schemes need, if it is later than 13. */
function chooseOpset(
  part: ModelPart,
  schemes: readonly Scheme[],
  { pins, settings }: RunContext,
): TargetOpset | undefined {
  // Attention fusion needs a graph of opset 21 or later. The fusion itself then raises the opset to 24.
  if (part.isGenerative && !hasGemmForm(schemes) && supportsAttentionOperators(settings)) return GROUP_WISE_OPSET;
  if (hasGemmForm(schemes) && fusesEncoderAttention(settings) && part.file.graph.nodes().some(isAttentionSoftmax))
    return GROUP_WISE_OPSET;
  const defaultOpsets = [schemes[0], ...schemes.filter(isStatic)].map((scheme) => scheme.getOpset?.(false));
  const pinnedOpsets = part.layers.map(({ name, operator }) => {
    const pin = pins.get(name);
    return pin && getScheme(pin).getOpset?.(isLookup({ type: operator }));
  });
  return [...defaultOpsets, ...pinnedOpsets].find(Boolean);
}

/** Lists the rewrites of a part, in two batches. The second is empty unless the graph between them is needed. */
function listRewrites(schemes: readonly Scheme[], { parts }: RunContext): [Rewrite[], Rewrite[]] {
  if (hasGemmForm(schemes)) return [[...REWRITES_BEFORE_ALLOCATION, splitPinnedExperts], []];
  const [leading] = schemes;
  // Left separate, the Q, K and V projections can each have their own scheme. In a generative model, the speed of one
  // merged MatMul matters more, unless its kernel quantizes each group of the input anyway.
  const mergesProjections =
    [W8A8_DYNAMIC, W4_GROUP].includes(leading) && parts.some(({ isGenerative }) => isGenerative);
  const first = [...MATMUL_SCHEME_REWRITES, splitPinnedExperts, ...(mergesProjections ? [mergeMatmuls] : [])];
  const second = [...ATTENTION_REWRITES, normalizePinnedGemms];
  return leading === W4_GROUP ? [first, second] : [[...first, ...second], []];
}

/**
 * Marks the nodes that must stay in float, because no calibrated range would be safe or their rounding error would be
 * amplified.
 */
async function markRequiredFloatNodes(
  { graph, source: graphBeforeRewrites, readsSamples, calls, paddedVariants }: SimplifiedPart,
  calibration: Dataset,
  settings: Settings,
): Promise<void> {
  await keepRarelyRunNodesInFloat(graph, calibration);
  // `paddedVariants` are copies of samples with padding, which reveal the tensors that hold a mask's large negative
  // fill value. An NPU cannot keep such tensors in float, so a rewrite has made the fill values small there.
  if (paddedVariants.length && settings.target.qdqCoverage === 'layers') {
    // Masked tensors are recognized by comparing padded samples with a majority of unpadded ones.
    const mixedSamples = readsSamples ? calibration.subsample(2 * paddedVariants.length).concat(paddedVariants) : calls;
    await keepMaskedTensorsInFloat(graph, mixedSamples);
  }
  // A text-to-speech model rounds its predicted phoneme durations, so a small error there shifts all later audio.
  keepDurationsInFloat(graph);
  // An anomaly detector is calibrated on normal samples, whose ranges would clip the scores of anomalies.
  if (!settings.forcesInt8 && !hasTrainedScales(graph)) {
    const scoreNames = findAnomalyScores(graphBeforeRewrites).map(({ name }) => name);
    keepAnomalyScoresInFloat(graph, scoreNames);
  }
}

/** Gives equal weights one tensor. Converting MatMuls to Gemms copied each shared weight, and it must be rounded and stored once. */
function shareEqualWeights(graph: Graph): void {
  for (const { layerIds, embeddingNames } of findSharedWeights(graph)) {
    const weights = layerIds.flatMap((id) => graph.node(id).inputs[1] ?? []);
    const [{ constant }] = [...embeddingNames.map((name) => graph.value(name)), ...weights];
    for (const weight of weights) weight.setConstant(required(constant, 'weight'));
  }
}

/** Lists the tagged nodes of a simplified part, including those in subgraphs that were not flattened. */
function listLayerNodes({ graph: flatGraph, restoreBranches }: SimplifiedPart): LayerNode[] {
  const listIn = (graph: Graph): LayerNode[] => {
    const valuesByTensor = new Map(graph.values().map((value) => [value.constant ?? value.defaultTensor, value]));
    return listWeightedNodes(graph).flatMap((weighted) => {
      const { node, weight, scopeId } = weighted;
      const storedValue =
        node.operands.find((value) => !scopeId && value.constant === weight.stored) ??
        valuesByTensor.get(weight.stored);
      return node.layer ? [{ ...weighted, names: node.layer.names, graph, storedValue, isNested: scopeId !== '' }] : [];
    });
  };
  const flatLayers = listIn(flatGraph);
  const restoredGraph = restoreBranches(flatGraph);
  if (restoredGraph === flatGraph) return flatLayers;
  // A branch that too few samples take is missing from the flattened graph.
  const flatNames = new Set(flatLayers.flatMap(({ names }) => names));
  return [...flatLayers, ...listIn(restoredGraph).filter(({ names }) => !flatNames.has(names[0]))];
}

async function preparePart(
  part: ModelPart,
  schemes: readonly Scheme[],
  split: SampleSplit,
  getInputProvider: (samples: SampleSplit, tracesAll: boolean) => PartInputProvider,
  userRun: RunContext,
): Promise<PreparedPart> {
  const isQat = isQatFile(part.file);
  if (isQat) checkQatSchemes(part.file.name, schemes);
  const run = isQat ? { ...userRun, settings: withScalePreservingRewrites(userRun.settings) } : userRun;
  const { settings, sources, job } = run;
  const possibleSchemes = listPossibleSchemes(part, schemes, run.pins);
  const isCalibrated = possibleSchemes.some(({ weightStorage }) => weightStorage === 'int8');
  const needsRanges = possibleSchemes.some((scheme) => scheme.listObservers(settings).includes('ranges'));
  const [rewrites, laterRewrites] = listRewrites(schemes, run);
  const calls = await getInputProvider(split, isCalibrated)(part);
  const unfused = await simplifyPart(
    part,
    calls,
    split,
    { rewrites, opset: chooseOpset(part, schemes, run), needsRanges },
    run,
  );
  const graph = laterRewrites.length
    ? await applyRewrites(unfused.graph, laterRewrites, { reference: unfused.reference, settings, job })
    : unfused.graph;
  const simplified = { ...unfused, graph };
  if (isCalibrated) graph.hasExactAccumulation = !settings.target.hasSaturatingInt16Accumulation;
  if (isCalibrated && possibleSchemes.some(({ quantize }) => quantize)) shareEqualWeights(graph);

  const { readsSamples, paddedVariants } = simplified;
  const isWholeModel = readsSamples && run.parts.length === 1;
  const isWholeGemmModel = isWholeModel && hasGemmForm(schemes);
  if (isWholeGemmModel) checkHasWeightsToQuantize(part.file.name, graph, settings);
  const mayUseFewerSamples = isWholeGemmModel && !settings.sampleLimit && !settings.holdsOutSamples;
  const samples = mayUseFewerSamples ? await limitCalibrationSamples(graph, split, settings) : split;
  const calibration = readsSamples ? samples.calibration : simplified.calls;
  if (needsRanges) await markRequiredFloatNodes(simplified, calibration, settings);

  if (needsRanges && isQat && !settings.forcesInt8) keepUntrainedLayersInFloat(graph);
  const layers = listLayerNodes(simplified);
  checkPinsAreSupported(layers, settings, isQat || !sources.isSynthetic);
  return {
    part,
    schemes,
    possibleSchemes,
    layers,
    isCalibrated,
    simplified,
    unfusedGraph: laterRewrites.length ? unfused.restoreBranches(unfused.graph) : graph,
    samples,
    calibration,
    // `longTexts` are short texts joined together, so that calibration also covers late token positions.
    augmentedCalibration: readsSamples
      ? calibration.concat(samples.longTexts).substituteVariants(paddedVariants)
      : calibration,
    // The task's metric, such as top-1 agreement, applies only to the whole model's outputs. Any other graph is compared
    // numerically.
    baseline: isWholeModel ? run.baseline : new Baseline({ graph, task: 'none' }),
    hasSamples: !sources.isSynthetic,
    settings,
    job,
  };
}

/** Returns a function that gives the provider of the parts' inputs for some samples. The model is traced once for each. */
function cacheInputProviders(run: RunContext): (samples: SampleSplit, tracesAll: boolean) => PartInputProvider {
  const providers = new Map<SampleSplit, PartInputProvider[]>();
  return (samples, tracesAll) => {
    const { calibration } = samples;
    const both =
      providers.get(samples) ??
      [calibration.subsample(TRACED_SAMPLE_COUNT), getCalibrationData(samples, run)].map((samplesToTrace) =>
        createPartInputProvider(calibration, samplesToTrace, run),
      );
    providers.set(samples, both);
    return both[Number(tracesAll)];
  };
}

/** Throws if the parts whose leading scheme quantizes only matrices have none. */
function checkHasMatrices(parts: readonly PreparedPart[], name: string): void {
  const matrixParts = parts.filter(({ schemes: [leading] }) => leading.weightStorage === 'custom');
  const hasMatrix = matrixParts.some(({ layers }) => layers.some(({ node }) => findMatrixUse(node)));
  const lastPart = matrixParts.at(-1);
  if (lastPart && !hasMatrix) throw createNothingToQuantizeError(name, lastPart.simplified.graph);
}

/**
 * Splits the samples, and simplifies every part of the model.
 *
 * @param schemesByPart The schemes that each part's layers may get without being pinned.
 * @throws KenosisError `invalid-option` if a layer cannot take its pinned scheme, or `nothing-to-quantize`.
 */
export async function prepareModel(
  schemesByPart: readonly (readonly Scheme[])[],
  run: RunContext,
): Promise<PreparedModel> {
  const { model, job } = run;
  const overfits = run.parts.some((part, index) =>
    listPossibleSchemes(part, schemesByPart[index], run.pins).some((scheme) => scheme.overfits),
  );
  const split = await splitSamples(run, overfits);
  // A scheme that overfits benefits from more data. `extended` is a larger set that still omits the held-out samples.
  const extendedSplit = { ...split, calibration: split.extended };
  const getInputProvider = cacheInputProviders(run);
  const parts: PreparedPart[] = [];
  for (const [index, schemes] of schemesByPart.entries()) {
    const samples = schemes[0].overfits ? extendedSplit : split;
    parts.push(await preparePart(run.parts[index], schemes, samples, getInputProvider, run));
  }
  checkHasMatrices(parts, model.name);

  const { samples } = parts[parts.length - 1];
  const unreliableReason =
    samples.evaluation.on === SYNTHETIC
      ? warnOfSyntheticSample(model.name, job)
      : parts.find(({ simplified }) => simplified.unreliableReason)?.simplified.unreliableReason;
  return { parts, samples, unreliableReason, getMatrixQuantizer: createMatrixQuantizers(parts, run) };
}
