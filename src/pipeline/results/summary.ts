import { withSession } from '../../backends/runtime/session.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { QuantizeResult, RunSummary } from '../../common/api/results.js';
import { sum } from '../../common/math.js';
import { toExample } from '../../evaluation/fidelity/examples.js';
import { countKernelsInNodes } from '../../evaluation/kernels/kernels.js';
import { computeRealTimeFactors, MIN_NEUTRAL_SPEEDUP } from '../../evaluation/speed/latency.js';
import { describeLargestCost, profileKernels } from '../../evaluation/speed/profile.js';
import { createHeadEvaluator } from '../../evaluation/tasks/tasks.js';
import { computeWeightedLatency } from '../../models/protocols/timing.js';
import type { RunContext } from '../../quantization/prepare/run-context.js';
import { listSkippedFiles } from '../../quantization/prepare/sample-sources.js';
import { listLayerBits } from '../../quantization/schemes/matmul/layer-bits.js';
import { countAppliedRewrites } from '../../quantization/schemes/rewrite-order.js';
import type { QuantizedModel } from '../search.js';
import type { ModelEvaluation } from './evaluate.js';

/** The fields that `quantize` and `ablate` share. */
export function summarizeRun(
  { quantizedParts: builds, graphs, samples }: QuantizedModel,
  { sources, options, settings, job }: RunContext,
): RunSummary {
  const accounts = builds.map((built) => built.reportLayers());
  const forBudget = accounts.flatMap((account) => account.keptForAccuracyTarget ?? []);
  const widths = accounts.flatMap((account) => account.layerWidths ?? []);
  const { accuracyTarget: budget } = settings;
  return {
    target: options.target ?? DEFAULTS.target,
    precision: settings.precision,
    report: options.report ?? null,
    ...(sources.userData ?? sources.calib).preparation,
    calibration: { samples: sources.isSynthetic ? 0 : samples.calibration.size, skipped: listSkippedFiles(sources) },
    floatLayers: accounts.flatMap(({ floatLayers }) => floatLayers),
    floatRegions: accounts.flatMap(({ floatRegions }) => floatRegions),
    ...(widths.length && {
      layerWidths: {
        eightBit: sum(widths.map((own) => own.eightBit)),
        sixteenBit: sum(widths.map((own) => own.sixteenBit)),
      },
      fixedShapes: Object.fromEntries(
        graphs.flatMap(({ inputs }) => inputs.map(({ name, sampleDims: seen = [] }) => [name, [...seen]])),
      ),
    }),
    budget: budget
      ? {
          minSqnr: budget.minSqnr ?? null,
          minAgreement: budget.minAgreement ?? null,
          layersInFloat: forBudget.flatMap(({ layers }) => layers),
          workInFloat:
            (100 * sum(forBudget.map(({ cost: work }) => work))) /
            (sum(forBudget.map(({ totalCost: ofAll }) => ofAll)) || 1),
        }
      : null,
    rewrites: countAppliedRewrites(...graphs),
    seconds: job.seconds(),
    warnings: job.warnings,
  };
}

/** How much sound the model takes or gives on the sample that is timed. */
async function secondsOfSound(
  { timedSample: timed, metrics }: ModelEvaluation,
  { model }: RunContext,
): Promise<number | undefined> {
  const spoken = metrics.use.heads.find(({ kind }) => kind === 'speech');
  if (timed.seconds || !spoken) return timed.seconds;
  const outputs = await withSession(model.main.graph, {}, (session) => session.run(timed.feed));
  const { audio: sound } = createHeadEvaluator(spoken).visualize?.(toExample(outputs)) ?? {};
  return sound?.isRateKnown ? sound.wave.length / sound.rate : undefined;
}

type Speed = Pick<QuantizeResult, 'kernels' | 'speed' | 'realTime' | 'generation'>;

export async function summarizeSpeed(
  { graphs, quantizedParts: builds }: QuantizedModel,
  evaluation: ModelEvaluation,
  run: RunContext,
): Promise<Speed> {
  const { phases, timedSample: timed } = evaluation;
  const kernels = countKernelsInNodes(evaluation.kernels.flat());
  const times = computeWeightedLatency(phases);
  const longest = phases.reduce((a, b) =>
    computeWeightedLatency([b]).int8Ms > computeWeightedLatency([a]).int8Ms ? b : a,
  );
  const isSlower = times.speedup < MIN_NEUTRAL_SPEEDUP && kernels.integerConvs + kernels.integerMatMuls > 0;
  const cause = async (): Promise<string> =>
    longest.slowdownReason ?? describeLargestCost(await profileKernels(graphs[0], timed.feed, run.job));
  const promises = phases.length === 1 && builds.length === 1 && builds[0].relativeTime;
  const realTime = computeRealTimeFactors(await secondsOfSound(evaluation, run), times);
  const [prompt, longContext] = ['prefill', 'late decode'].map((wanted) => {
    const phase = phases.find(({ name }) => name === wanted);
    return phase && { tokens: phase.tokens ?? 0, ...computeWeightedLatency([{ ...phase, weight: 1 }]) };
  });
  const generation = prompt && {
    blockSize: Math.max(0, ...listLayerBits(...graphs).map((layer) => layer.blockSize ?? 0)),
    prompt,
    ...(longContext && { longContext }),
    continuations: [],
  };
  return {
    kernels,
    speed: {
      ...times,
      noisy: longest.latencies[1].noisy,
      slowerBecause: isSlower ? await cause() : null,
      ...(promises && { promised: 1 / promises }),
    },
    ...(realTime && { realTime }),
    ...(generation && { generation }),
  };
}
