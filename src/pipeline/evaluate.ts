import { DEFAULTS } from '../api/choices.js';
import type { Fidelity } from '../api/measures.js';
import type { Dataset, Sample } from '../data/dataset.js';
import type { Graph } from '../graph/graph.js';
import type { Node } from '../graph/node.js';
import { type LoadedPart, needsLeanSessions } from '../measure/fidelity/baseline.js';
import { lacksAnswers } from '../measure/fidelity/reading.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { allNodes, savedNodes } from '../measure/kernels/kernels.js';
import { ROUGH_TIMING } from '../measure/speed/latency.js';
import type { Run } from '../prepare/run.js';
import { CHECK_SAMPLES, judging } from '../prepare/samples.js';
import type { Phase, Protocol } from '../protocols/protocol.js';
import { type TimedPhase, timePhases } from '../protocols/timing.js';
import { closeAll, type OpenSession, openSession } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import { sum } from '../support/math.js';
import { compareHalves } from './run-on.js';
import type { Chosen } from './search.js';

/** What running a quantized model beside FP32 shows. */
export interface Evaluation {
  tally: Tally;
  /** The samples that it rests on. */
  data: Dataset;
  /** For each part, the nodes that the runtime runs. */
  kernels: Node[][];
  ranOn?: Fidelity['ranOn'];
  timed: Sample;
  phases: TimedPhase[];
}

/** Where a comparison on one thread takes this many times as long as loading did, sessions that use every core pay. */
const WORTH_LOADING_AGAIN = 3;

/** Each phase of each model, on one sample. */
export async function timeOn(
  protocol: Protocol,
  models: readonly LoadedPart[][],
  sample: Sample,
  job: Job,
): Promise<TimedPhase[]> {
  const byModel: Phase[][] = [];
  for (const parts of models) byModel.push(await protocol.phases(parts, sample));
  return timePhases(byModel, ROUGH_TIMING, job);
}

/** Times, counts the kernels and compares. Each model is loaded once, unless the comparison is long. */
async function examine(graphs: readonly Graph[], data: Dataset, timed: Sample, run: Run): Promise<Evaluation> {
  const { protocol, baseline, job } = run;
  const isForGpu = run.settings.target.arithmetic === 'float16';
  await job.step('Loading');
  const start = performance.now();
  const lean = needsLeanSessions(timed.feed);
  const sessions: OpenSession[] = [];
  const load = async (graph: Graph, optimizedPath?: string): Promise<LoadedPart> => {
    sessions.push(await openSession(graph, { threads: 1, lean, optimizedPath }));
    return { graph, runner: sessions[sessions.length - 1] };
  };
  const measure = async (): Promise<Omit<Evaluation, 'tally'> & { tally?: Tally }> => {
    const [fp32, other, kernels]: [LoadedPart[], LoadedPart[], Node[][]] = [[], [], []];
    for (const graph of baseline.graphs) fp32.push(await load(graph));
    for (const graph of graphs)
      kernels.push(await savedNodes(async (path) => other.push(await load(graph, path)), allNodes));
    const loadingMs = performance.now() - start;
    const phases = await timeOn(protocol, [fp32, other], timed, job);
    // With several phases, a sample takes many calls.
    const comparingMs =
      phases.length > 1 ? Infinity : data.size * sum(phases[0].latencies.map(({ medianMs }) => medianMs));
    const isShort =
      !isForGpu && !graphs.some(({ exactSums }) => exactSums) && comparingMs <= WORTH_LOADING_AGAIN * loadingMs;
    const tally = isShort ? await baseline.compare(other, data, 'Comparing', fp32) : undefined;
    return { data, timed, kernels, phases, tally };
  };
  const { tally, ...found } = await measure().finally(() => closeAll(sessions));
  if (isForGpu) return { ...found, ...(await compareHalves(baseline, graphs, data, job)) };
  return { ...found, tally: tally ?? (await baseline.compareModel(graphs, data, { lean })) };
}

/** The closing check of `quantize`. It takes more samples where the first ones give too few answers. */
export async function evaluate({ graphs, samples }: Chosen, run: Run): Promise<Evaluation> {
  const { protocol, baseline, sources, options, settings } = run;
  const all = judging(samples, run);
  const isWhole = samples.judged.on === 'eval' || settings.budget;
  const data = isWhole ? all : all.take(CHECK_SAMPLES[options.effort ?? DEFAULTS.effort]);
  const timed = await protocol.timedSample(sources.madeUp ? samples.judged.data : samples.fitted);
  const evaluation = await examine(graphs, data, timed, run);
  const goesOn =
    settings.effort === 'default' &&
    !evaluation.ranOn &&
    data.size < all.size &&
    lacksAnswers(evaluation.tally.answers());
  return goesOn ? { ...evaluation, data: all, tally: await baseline.compareModel(graphs, all) } : evaluation;
}
