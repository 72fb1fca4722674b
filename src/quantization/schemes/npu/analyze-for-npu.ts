/**
 * Calibrates a graph for an NPU (Qualcomm's HTP, through ONNX Runtime's QNN provider), and states its choice between
 * 8-bit and 16-bit activations as a minimum-cut problem.
 *
 * An NPU needs fixed shapes and a Q/DQ pair on every tensor. The graph is calibrated as for a CPU, before the widths are
 * chosen, because equalization changes how much each tensor's rounding matters.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import type { Dataset } from '../../../data/dataset.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node } from '../../../ir/graph/node.js';
import { getFloatReason } from '../../../ir/graph/precision.js';
import { WEIGHTED_OPS } from '../../../ir/operators.js';
import { runPass } from '../../../passes/pass.js';
import { recordShapes } from '../../../passes/record-shapes.js';
import { foldConstants } from '../../../passes/simplify/fold-constants.js';
import { estimateFloatTime } from '../../allocation/estimates/node-costs.js';
import { solveForErrorWeight } from '../../allocation/min-cut/pareto-front.js';
import type { CutAnalysis } from '../../allocation/mixed-precision-analysis.js';
import { fixShapesToFeed } from '../../allocation/sensitivity/fixed-shapes.js';
import { analyzeSensitivity } from '../../allocation/sensitivity/sensitivity-analysis.js';
import { MinMaxObserver } from '../../observers/min-max.js';
import { runObservers } from '../../observers/run-observers.js';
import type { Range } from '../../qdq/qdq-plan.js';
import type { CalibratedGraph } from '../../transforms/calibrated-graph.js';
import type { LayerReport } from '../static/float-layer-report.js';
import { REASON_TEXTS } from '../static/float-layer-report.js';
import { type CalibrationInputs, calibratePart } from '../static/quantize-part.js';
import { buildBitWidthProblem } from './choose-bit-widths.js';
import { NPU_DEFAULTS } from './defaults.js';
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
  if (layer.layer?.config) return REASON_TEXTS.pinned;
  if (layer.excluded) return 'excluded';
  return getFloatReason(layer) === 'anomalies' ? REASON_TEXTS.anomalies : 'on the CPU';
}

/** Counts the layers at each width, and lists those that are not quantized. */
export function reportLayerWidths(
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

/** The problem of a graph for an NPU, with what is needed to emit any of its solutions. */
export interface NpuAnalysis extends CutAnalysis {
  calibrated: CalibratedGraph;
  /** The minimum and maximum of each activation on the calibration set, by name. */
  observedRanges: Map<string, Range>;
}

/** Calibrates one part, and measures its sensitivities. */
export async function analyzeForNpu(inputs: CalibrationInputs): Promise<NpuAnalysis> {
  const { simplified, calibration, augmentedCalibration, baseline, settings, job } = inputs;
  const { target } = settings;
  const { feed } = await calibration.first();
  const fixedGraph = await foldShapeArithmetic(simplified.graph, feed, settings);
  // A layer that is pinned to float gets no Q/DQ pairs, like an excluded one.
  for (const node of fixedGraph.nodes()) node.excluded ||= node.layer?.weightStorage === 'fp32';
  // The graph now takes only the shapes of `feed`, so later rewrites can be verified only on test cases of those
  // shapes. `reference` holds the test cases: a few inputs, with the original graph's outputs on them.
  const matchesFixedShapes = (testCase: { feed: NamedTensors }): boolean =>
    fixedGraph.inputs.every(({ name }) => String(testCase.feed[name].dims) === String(feed[name].dims));
  const reference = { ...simplified.reference, testCases: simplified.reference.testCases.filter(matchesFixedShapes) };

  const { calibratedGraph: calibrated } = await calibratePart(fixedGraph, {
    ...inputs,
    simplified: { ...simplified, reference },
  });
  const { graph } = calibrated;
  await recordShapes(graph, feed);
  warnOfCpuFallback(graph, job);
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
  const validationSet = calibration.subsample(NPU_DEFAULTS.validationSamples);
  return {
    graph,
    problem,
    fastest: solveForErrorWeight(problem, 0),
    validationSet,
    sensitivities,
    calibrated,
    observedRanges,
  };
}
