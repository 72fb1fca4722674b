import type { Feed } from '../../../backends/runtime/session.js';
import type { Settings } from '../../../backends/targets/settings.js';
import { sum } from '../../../common/math.js';
import type { Dataset } from '../../../data/dataset.js';
import type { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import type { Graph } from '../../../ir/graph/graph.js';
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
import type { CandidateSet, QuantizedParts, Scheme } from '../scheme.js';
import { createCandidateSetPerPart } from '../static/candidates.js';
import { type CalibrationInputs, calibratePart } from '../static/quantize-part.js';
import { buildBitWidthProblem } from './choose-bit-widths.js';
import { emitNpuQdq } from './emit-npu-qdq.js';
import { findNodesToQuantize, listActivations, warnOfCpuFallback } from './supported-nodes.js';

const CONFIRMING = 16;

/** Of every tensor that may get a grid, after equalization. */
async function observedRanges(graph: Graph, data: Dataset): Promise<Map<string, Range>> {
  const axes = new Map(listActivations(findNodesToQuantize(graph)).map(({ name }) => [name, undefined]));
  const attach = (probed: Graph): [MinMaxObserver] => [new MinMaxObserver(probed, axes, [data.size])];
  const [probe] = await runObservers(graph, [data], attach, 'Measuring ranges');
  const ranges = [...probe.getStatistics()].map(([name, { low, high }]): [string, Range] => [
    name,
    { low: -Math.max(0, low.largest), high: Math.max(0, high.largest) },
  ]);
  return new Map(ranges);
}

async function choose(
  start: CalibrationInputs,
): Promise<Pick<CandidateSet, 'buildDefault' | 'listCandidates' | 'limitDescription'>> {
  const { simplified, calibration: fitted, augmentedCalibration: data, baseline, settings, job } = start;
  const { target } = settings;
  const { feed } = await fitted.first();
  const source = await withoutShapeArithmetic(simplified.graph, feed, settings);
  warnOfCpuFallback(source, job);
  // The graph now takes only these sizes, so its rewrites cannot be checked at others.
  const hasFixedSizes = (trial: { feed: Feed }): boolean =>
    source.inputs.every(({ name }) => String(trial.feed[name].dims) === String(feed[name].dims));
  const reference = { ...simplified.reference, trials: simplified.reference.trials.filter(hasFixedSizes) };
  // Equalization changes how much each tensor's rounding matters, so the widths are chosen after it.
  const { refined } = await calibratePart(source, { ...start, simplified: { ...simplified, reference } });
  const { graph } = refined;
  await recordShapes(graph, feed);
  const observed = await observedRanges(graph, data);
  const nanoseconds = sum(graph.nodes().map((node) => estimateFloatTime(node, target.costs)));
  const inputs = { data, fp32Nanoseconds: nanoseconds, baseline, schema: await baseline.getSchema(fitted), job };
  const isNarrow = settings.precision === 'int8';
  const surveyed = isNarrow ? new Map() : await analyzeSensitivity(graph, new Set(observed.keys()), inputs);
  const problem = buildBitWidthProblem(graph, surveyed, target);
  const plans = await computeParetoFront(problem, job);
  const build = async ({ assignment }: PrecisionPlan): Promise<QuantizedParts> => {
    const widths = new Map(
      [...problem.nodeVariables].map(([{ id }, narrow]) => [id, assignment[narrow] ? 'uint8' : 'uint16'] as const),
    );
    const written = emitNpuQdq(refined, observed, widths, target);
    await runPass(written, cleanUpGraph, settings, job);
    const layers = [...refined.weights.keys()].flatMap((id) => widths.get(id) ?? []);
    const sixteenBit = layers.filter((width) => width === 'uint16').length;
    const floatLayers = graph.nodes().filter((node) => WEIGHTED_OPS.has(node.type) && !widths.has(node.id));
    return {
      promotedBytes: 0,
      emitGraphs: async () => [simplified.restoreBranches(written)],
      reportLayers: () => ({
        floatLayers: floatLayers.map(({ label, type, excluded }) => ({
          name: label,
          operator: type,
          reason: excluded ? 'excluded' : 'on the CPU',
        })),
        floatRegions: [],
        layerWidths: { eightBit: layers.length - sixteenBit, sixteenBit },
      }),
      checkKernels: async () => {},
    };
  };
  const judge = async (built: QuantizedParts): Promise<MetricAccumulator> =>
    baseline.evaluateCandidate(await built.emitGraphs(false), fitted.take(CONFIRMING), 'Checking the choice');
  const usual = isNarrow ? plans[0] : selectPlan({ plans }).plan;
  return {
    limitDescription: 'with every activation in 16 bits',
    buildDefault: () => (isNarrow ? build(usual) : buildAndValidatePlan({ plans, build, evaluate: judge, job })),
    listCandidates: async () =>
      plans.slice(plans.indexOf(usual)).map((plan) => ({ error: plan.error, build: () => build(plan) })),
  };
}

/** An NPU computes no shapes, so each becomes a constant. */
async function withoutShapeArithmetic(source: Graph, feed: Feed, settings: Settings): Promise<Graph> {
  const graph = await fixShapesToFeed(source, feed);
  await runPass(graph, foldConstants, settings);
  await recordShapes(graph, feed);
  // ONNX requires a shape on every output. A size that depends on the values stays open.
  for (const output of graph.outputs) {
    const dims = output.dims?.map((size) => (typeof size === 'number' ? size : null));
    output.declared = dims && output.type ? { type: output.type, dims } : source.value(output.name).declared;
  }
  return graph;
}

/** For an NPU: a pair on every tensor, in 8 or 16 bits as a minimum cut chooses. The weights are int8. */
export const NPU_MIXED_PRECISION: Scheme = {
  name: 'pairs on every tensor',
  appliesTo: (_, { settings }) => settings.target.qdqCoverage === 'all',
  findUnsupportedReason(parts, { settings, sources }) {
    if (parts.some(({ isGenerative: generates }) => generates))
      return 'an NPU needs fixed sizes, and the KV cache of a model that generates text grows with each token. Use another --target';
    if (sources.isSynthetic || !['auto', 'int8'].includes(settings.precision))
      return 'an NPU takes calibrated integers only. Pass --calib, and leave --precision out';
    return undefined;
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => ['placement', 'activationType', 'activations'],
  createCandidateSets: (parts, samples, run) =>
    createCandidateSetPerPart(parts, samples, run, choose, GROUP_WISE_OPSET),
};
