/**
 * Static quantization for an NPU (Qualcomm's HTP, through ONNX Runtime's QNN provider): int8 weights, and activations
 * in a mix of 8 and 16 bits (W8A8 and W8A16).
 *
 * An NPU needs fixed shapes and a Q/DQ pair on every tensor. The graph is calibrated as for a CPU. The choice of bit
 * widths is then solved as a minimum-cut problem, for several trade-offs between time and error. That gives a Pareto
 * front of *plans*, fastest first, each of which assigns 8 or 16 bits to every node. A *part* is one ONNX graph of the
 * model.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import type { Dataset } from '../../../data/dataset.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { getFloatReason } from '../../../ir/graph/precision.js';
import { GROUP_WISE_OPSET } from '../../../ir/onnx/raise-opset.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { runPass } from '../../../passes/pass.js';
import { recordShapes } from '../../../passes/record-shapes.js';
import { foldConstants } from '../../../passes/simplify/fold-constants.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { computeParetoFront, type PrecisionPlan } from '../../allocation/min-cut/pareto-front.js';
import { selectPlan } from '../../allocation/selection/select-plan.js';
import { buildAndValidatePlan } from '../../allocation/selection/validate-plan.js';
import { fixShapesToFeed } from '../../allocation/sensitivity/fixed-shapes.js';
import { analyzeSensitivity } from '../../allocation/sensitivity/sensitivity-analysis.js';
import { MinMaxObserver } from '../../observers/min-max.js';
import { runObservers } from '../../observers/run-observers.js';
import { cleanUpGraph } from '../../qdq/emit/clean-up.js';
import type { Range } from '../../qdq/qdq-plan.js';
import type { CalibratedGraph } from '../../transforms/calibrated-graph.js';
import type { LayerReport, QuantizedParts, Scheme } from '../scheme.js';
import { createCandidateSetPerPart, type PartCandidates } from '../static/candidates.js';
import { REASON_TEXTS } from '../static/float-layer-report.js';
import { type CalibrationInputs, calibratePart } from '../static/quantize-part.js';
import { buildBitWidthProblem } from './choose-bit-widths.js';
import { NPU_DEFAULTS } from './defaults.js';
import { emitNpuQdq } from './emit-npu-qdq.js';
import { findNodesToQuantize, listActivations, warnOfCpuFallback } from './supported-nodes.js';

/** Measures the minimum and maximum of every activation that will be quantized. Each range includes zero. */
async function observeActivationRanges(graph: Graph, data: Dataset): Promise<Map<string, Range>> {
  // An undefined channel axis asks for per-tensor statistics.
  const channelAxes = new Map(listActivations(findNodesToQuantize(graph)).map(({ name }) => [name, undefined]));
  const attachObserver = (observedGraph: Graph): [MinMaxObserver] => [
    new MinMaxObserver(observedGraph, channelAxes, [data.size]),
  ];
  const [observer] = await runObservers(graph, [data], attachObserver, 'Measuring ranges');
  // The observer reports the low side as a magnitude, so `low.largest` is the negated minimum.
  const ranges = [...observer.getStatistics()].map(([name, { low, high }]): [string, Range] => [
    name,
    { low: -Math.max(0, low.largest), high: Math.max(0, high.largest) },
  ]);
  return new Map(ranges);
}

/**
 * Returns a copy of the graph that takes only the shapes of `feed`, with all shape arithmetic folded, since an NPU
 * cannot run it.
 */
async function foldShapeArithmetic(source: Graph, feed: NamedTensors, settings: Settings): Promise<Graph> {
  const graph = await fixShapesToFeed(source, feed);
  await runPass(graph, foldConstants, settings);
  await recordShapes(graph, feed);
  // ONNX requires a shape on every output. A data-dependent dimension stays dynamic.
  for (const output of graph.outputs) {
    const dims = output.dims?.map((size) => (typeof size === 'number' ? size : null));
    output.declared = dims && output.type ? { type: output.type, dims } : source.value(output.name).declared;
  }
  return graph;
}

function describeWhyUnquantized(layer: Node): string {
  if (layer.excluded) return 'excluded';
  return getFloatReason(layer) === 'anomalies' ? REASON_TEXTS.anomalies : 'on the CPU';
}

/** Counts the layers at each width, and lists those that are not quantized. */
function reportLayerWidths(
  { graph, weights }: CalibratedGraph,
  activationTypeByNodeId: ReadonlyMap<string, string>,
): LayerReport {
  const layerActivationTypes = [...weights.keys()].flatMap((id) => activationTypeByNodeId.get(id) ?? []);
  const sixteenBit = layerActivationTypes.filter((type) => type === 'uint16').length;
  const floatLayers = graph
    .nodes()
    .filter((node) => WEIGHTED_OPS.has(node.type) && !activationTypeByNodeId.has(node.id));
  return {
    floatLayers: floatLayers.map((node) => ({
      name: node.displayName,
      operator: node.type,
      reason: describeWhyUnquantized(node),
    })),
    floatRegions: [],
    layerWidths: { eightBit: layerActivationTypes.length - sixteenBit, sixteenBit },
  };
}

/**
 * Calibrates one part, and returns the plans on its Pareto front as candidates. `augmentedCalibration` is `calibration`
 * plus any longer texts made from it, with a few samples replaced by partly masked copies so that the ranges cover
 * padded sequences.
 */
async function createNpuCandidates(inputs: CalibrationInputs): Promise<PartCandidates> {
  const { simplified, calibration, augmentedCalibration, baseline, settings, job } = inputs;
  const { target } = settings;
  const { feed } = await calibration.first();
  const fixedGraph = await foldShapeArithmetic(simplified.graph, feed, settings);
  warnOfCpuFallback(fixedGraph, job);
  // The graph now takes only the shapes of `feed`, so later rewrites can be verified only on test cases of those
  // shapes. `reference` holds the test cases: a few inputs, with the original graph's outputs on them.
  const matchesFixedShapes = (testCase: { feed: NamedTensors }): boolean =>
    fixedGraph.inputs.every(({ name }) => String(testCase.feed[name].dims) === String(feed[name].dims));
  const reference = { ...simplified.reference, testCases: simplified.reference.testCases.filter(matchesFixedShapes) };

  // Equalization changes how much each tensor's rounding matters, so the widths are chosen after it.
  const { calibratedGraph: calibrated } = await calibratePart(fixedGraph, {
    ...inputs,
    simplified: { ...simplified, reference },
  });
  const { graph } = calibrated;
  await recordShapes(graph, feed);
  const observedRanges = await observeActivationRanges(graph, augmentedCalibration);

  const fp32Nanoseconds = sum(graph.nodes().map((node) => estimateFloatTime(node, target.costs)));
  // The schema says what each output holds, such as class scores or boxes.
  const schema = await baseline.getSchema(calibration);
  const analysisInputs = { data: augmentedCalibration, fp32Nanoseconds, baseline, schema, job };
  // `--precision int8` takes the fastest plan whatever its error, so it needs no sensitivities.
  const wantsFastestPlan = settings.precision === 'int8';
  const sensitivities = wantsFastestPlan
    ? new Map()
    : await analyzeSensitivity(graph, new Set(observedRanges.keys()), analysisInputs);
  const problem = buildBitWidthProblem(graph, sensitivities, target);
  const plans = await computeParetoFront(problem, job);

  const build = async ({ assignment }: PrecisionPlan): Promise<QuantizedParts> => {
    // Each node has a boolean variable in the minimum-cut problem, which a plan sets to true for 8 bits.
    const activationTypeByNodeId = new Map(
      [...problem.nodeVariables].map(
        ([{ id }, eightBitVariable]) => [id, assignment[eightBitVariable] ? 'uint8' : 'uint16'] as const,
      ),
    );
    const quantizedGraph = emitNpuQdq(calibrated, observedRanges, activationTypeByNodeId, target);
    await runPass(quantizedGraph, cleanUpGraph, settings, job);
    return {
      // Every plan stores its weights as int8, so none spends extra file size on accuracy.
      higherPrecisionBytes: 0,
      // Any If nodes were flattened for calibration, and are put back here.
      emitGraphs: async () => [simplified.restoreBranches(quantizedGraph)],
      reportLayers: () => reportLayerWidths(calibrated, activationTypeByNodeId),
      // The kernels on this machine's CPU say nothing about those on the NPU.
      checkKernels: async () => {},
    };
  };
  const includesSpeedRewrites = false;
  const evaluate = async (candidate: QuantizedParts): Promise<MetricAccumulator> =>
    baseline.evaluateCandidate(
      await candidate.emitGraphs(includesSpeedRewrites),
      calibration.subsample(NPU_DEFAULTS.validationSamples),
      'Validating the plan',
    );
  const defaultPlan = wantsFastestPlan ? plans[0] : selectPlan({ plans }).plan;
  return {
    mostAccuratePlanDescription: 'with every activation in 16 bits',
    buildDefault: () => (wantsFastestPlan ? build(defaultPlan) : buildAndValidatePlan({ plans, build, evaluate, job })),
    listCandidates: async () =>
      plans.slice(plans.indexOf(defaultPlan)).map((plan) => ({ error: plan.error, build: () => build(plan) })),
  };
}

/** The scheme for targets that need a Q/DQ pair on every tensor. It is the only scheme that such a target can use. */
export const NPU_MIXED_PRECISION: Scheme = {
  name: 'NPU quantization',
  appliesTo: (_, { settings }) => settings.target.qdqCoverage === 'all',
  findUnsupportedReason(parts, { settings, sources }) {
    if (parts.some(({ isGenerative }) => isGenerative))
      return 'an NPU needs fixed sizes, and the KV cache of a model that generates text grows with each token. Use another --target';
    if (sources.isSynthetic || !['auto', 'int8'].includes(settings.precision))
      return 'an NPU supports only calibrated static quantization. Pass --calib, and leave --precision out';
    return undefined;
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => ['placement', 'activationType', 'activations'],
  // QuantizeLinear supports 16-bit types from opset 21, the same opset that added group-wise scales.
  createCandidateSets: (parts, samples, run) =>
    createCandidateSetPerPart(parts, samples, run, createNpuCandidates, GROUP_WISE_OPSET),
};
