/**
 * The *transform* and *round* steps for one part, which turn a plan into quantized weights and activation ranges. The
 * result depends only on the plan, and not on how it was chosen, so a saved plan gives the same model again.
 */

import { isNpuTarget } from '../../backends/targets/settings.js';
import type { TradeOff } from '../../common/api/plan.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { FloatReason } from '../../ir/graph/precision.js';
import { runPass } from '../../passes/pass.js';
import { analyzePart, solveBetweenLayers } from '../allocation/analyze-part.js';
import type { PrecisionPlan } from '../allocation/min-cut/pareto-front.js';
import type { ModelPlan } from '../plan/model-plan.js';
import { getLayerConfig } from '../plan/model-plan.js';
import type { PreparedModel, PreparedPart } from '../prepare/prepared-model.js';
import { cleanUpGraph } from '../qdq/emit/clean-up.js';
import type { NpuAnalysis } from '../schemes/npu/analyze-for-npu.js';
import { reportLayerWidths } from '../schemes/npu/analyze-for-npu.js';
import { emitNpuQdq } from '../schemes/npu/emit-npu-qdq.js';
import { SCHEMES } from '../schemes/registry.js';
import type { LayerEmitter, Scheme } from '../schemes/scheme.js';
import type { LayerReport } from '../schemes/static/float-layer-report.js';
import { reportFloatLayers } from '../schemes/static/float-layer-report.js';
import type { CalibratedPart, EmitPurpose } from '../schemes/static/quantize-part.js';
import { calibratePart, emitCalibratedPart } from '../schemes/static/quantize-part.js';
import { W8A8_DYNAMIC } from '../schemes/w8a8-dynamic.js';
import { markNodes } from './mark-nodes.js';

/** The layers with `int8` storage, and the nodes between them, after calibration. */
export interface CalibratedRegion {
  /** Writes their weights and Q/DQ pairs into a copy of the flattened graph. */
  emit(purpose: EmitPurpose): Promise<Graph>;
  report(): LayerReport;
  /** The placement and the calibration, unless the target is an NPU. */
  calibratedPart?: CalibratedPart;
}

/** A part that is ready to be emitted. */
export interface PartBuild {
  prepared: PreparedPart;
  plan: ModelPlan;
  /** The flattened float graph, with the plan marked on it. */
  markedGraph: Graph;
  /** The minimum cut for the nodes between the layers, if one was solved. */
  solution?: PrecisionPlan;
  region?: CalibratedRegion;
  /** What writes the layers of each scheme that has `custom` storage. */
  emitters: ReadonlyMap<Scheme, LayerEmitter>;
}

/**
 * Sets whether the layers with `custom` storage count as excluded. That hides them from equalization and lowering, so
 * their inputs and weights stay those on which they were rounded.
 */
function setCustomLayersExcluded(graph: Graph, isExcluded: boolean): Graph {
  for (const node of graph.nodes()) if (node.layer?.weightStorage === 'custom') node.excluded = isExcluded;
  return graph;
}

/** Places the Q/DQ pairs of a marked graph, equalizes it, calibrates its ranges and rounds its int8 weights. */
async function calibrateRegion(markedGraph: Graph, prepared: PreparedPart): Promise<CalibratedRegion> {
  const calibratedPart = await calibratePart(setCustomLayersExcluded(markedGraph.clone(), true), prepared);
  return {
    calibratedPart,
    emit: async (purpose) => setCustomLayersExcluded(await emitCalibratedPart(calibratedPart, purpose), false),
    report: () => reportFloatLayers(calibratedPart),
  };
}

/** Gives each node on an NPU its bit width. That graph was calibrated before allocation, because the widths depend on it. */
async function selectNpuRegion(
  analysis: NpuAnalysis,
  plan: ModelPlan,
  tradeOff: TradeOff,
  { settings, job }: PreparedPart,
): Promise<CalibratedRegion> {
  const { problem, calibrated, observedRanges } = analysis;
  const { assignment } = solveBetweenLayers(analysis, plan, tradeOff);
  const activationTypes = new Map(
    [...problem.nodeVariables].map(
      ([{ id }, isEightBit]) => [id, assignment[isEightBit] ? 'uint8' : 'uint16'] as const,
    ),
  );
  const graph = emitNpuQdq(calibrated, observedRanges, activationTypes, settings.target);
  await runPass(graph, cleanUpGraph, settings, job);
  return { emit: async () => graph.clone(), report: () => reportLayerWidths(calibrated, activationTypes) };
}

/** Has each scheme with `custom` storage transform and round its layers. */
async function quantizeCustomLayers(
  prepared: PreparedPart,
  plan: ModelPlan,
  model: PreparedModel,
): Promise<Map<Scheme, LayerEmitter>> {
  const layers = prepared.layers.map((layer) => ({ ...layer, config: getLayerConfig(plan, layer.names) }));
  const context = {
    matrices: model.getMatrixQuantizer(prepared),
    isDecoding: Boolean(prepared.part.isGenerative) && prepared.schemes[0] === W8A8_DYNAMIC,
    target: prepared.settings.target,
  };
  const emitters = new Map<Scheme, LayerEmitter>();
  for (const scheme of SCHEMES) {
    const ownLayers = layers.filter(({ config }) => config.scheme === scheme.name);
    if (scheme.quantize && ownLayers.length) emitters.set(scheme, await scheme.quantize(ownLayers, context));
  }
  return emitters;
}

/**
 * Builds one part of a model as a plan says.
 *
 * @param floatReasons Why allocation left each layer in float, for the summary.
 */
export async function buildPart(
  model: PreparedModel,
  partIndex: number,
  plan: ModelPlan,
  floatReasons: ReadonlyMap<string, FloatReason>,
): Promise<PartBuild> {
  const prepared = model.parts[partIndex];
  const tradeOff = plan.tradeOffs[partIndex];
  const emitters = await quantizeCustomLayers(prepared, plan, model);
  const analysis = isNpuTarget(prepared.settings) ? await analyzePart(prepared) : undefined;
  if (analysis && 'calibrated' in analysis) {
    const region = await selectNpuRegion(analysis, plan, tradeOff, prepared);
    return { prepared, plan, markedGraph: analysis.graph, region, emitters };
  }
  const { graph: markedGraph, solution } = await markNodes(prepared, plan, tradeOff, floatReasons);
  const region = prepared.isCalibrated ? await calibrateRegion(markedGraph, prepared) : undefined;
  return { prepared, plan, markedGraph, solution, region, emitters };
}
