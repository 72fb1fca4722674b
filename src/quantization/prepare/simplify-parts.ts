import { reportFailureAsModelError } from '../../backends/runtime/session.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { once } from '../../common/once.js';
import { type Dataset, type DatasetItem, datasetFromFeeds } from '../../data/dataset.js';
import { feedsAllInputs } from '../../data/inputs.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { OpsetStage } from '../../ir/onnx/raise-opset.js';
import { tracePartInputs } from '../../models/protocols/trace.js';
import { getGraphs } from '../../models/read-folder.js';
import { applyRewrites, prepareForRewrites } from '../../passes/apply.js';
import { type ReferenceOutputs, recordReference } from '../../passes/reference.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { warnOfWrongPreprocessing } from './calibration-checks.js';
import { warnOfConstantInputs } from './coverage-checks.js';
import { type FlattenedPart, flattenBranches } from './flatten-branches.js';
import { createRunnablePaddedVariants } from './padding.js';
import type { ModelPart, RunContext } from './run-context.js';
import type { SampleSplit } from './samples.js';

/** A part that is ready for a format: its branches open, and its graph simplified and checked. */
export interface SimplifiedPart extends FlattenedPart {
  part: ModelPart;
  /** The graph before the rewrites. */
  source: Graph;
  reference: ReferenceOutputs;
  /** Whether its inputs are the samples themselves. */
  readsSamples: boolean;
  /** Padded copies of some calls, for a part whose mask no sample uses. `calls` includes them. */
  paddedVariants: DatasetItem[];
  /** Why the samples prove nothing of the model, if so. */
  unreliableReason?: string;
}

export interface SimplifyOptions {
  rewrites: readonly Rewrite[];
  opset?: OpsetStage;
  /** The samples whose calls are wanted, for a part that does not read the samples themselves. */
  samplesToTrace: Dataset;
  /** Whether static activation ranges will be calibrated. */
  needsRanges?: boolean;
}

/** For each part, the calls that it gets on these samples: the samples themselves where they fill its inputs. */
export function createPartInputProvider(
  data: Dataset,
  traced: Dataset,
  { model, parts, protocol, job }: RunContext,
): (part: ModelPart) => Promise<Dataset> {
  const graphs = getGraphs(model);
  const unfilled = once(async () => {
    const { feed } = await data.first();
    return graphs.filter((graph) => !feedsAllInputs(feed, graph));
  });
  const trace = once(() =>
    reportFailureAsModelError(model.name, async () => tracePartInputs(protocol, graphs, traced, await unfilled())),
  );
  return async (part) =>
    (await unfilled()).includes(part.file.graph) ? datasetFromFeeds((await trace())[parts.indexOf(part)], job) : data;
}

/** The steps that every format starts with. */
export async function simplifyParts(
  parts: readonly ModelPart[],
  { calibration: fitted, evaluation: judged }: SampleSplit,
  { rewrites, opset, samplesToTrace: traced, needsRanges = false }: SimplifyOptions,
  run: RunContext,
): Promise<SimplifiedPart[]> {
  const { sources, settings, job } = run;
  const callsOf = createPartInputProvider(fitted, traced, run);
  const all: SimplifiedPart[] = [];
  for (const part of parts) {
    const { file } = part;
    const admitted = part.createWorkingGraph(opset);
    const given = await callsOf(part);
    const takesFeed = given === fitted;
    const paddedVariants = needsRanges ? await createRunnablePaddedVariants(admitted, given) : [];
    const opened = await flattenBranches(admitted, given.with(paddedVariants), job, needsRanges);
    const { hasFlattenedBranches: isFlat } = opened;

    const reference = await (isFlat
      ? recordReference({ name: file.name, graph: opened.graph }, opened.calls)
      : recordReference(file, given));
    const source = await prepareForRewrites(opened.graph, reference);
    const graph = await applyRewrites(source, rewrites, { reference, settings, job });

    const readsSamples = takesFeed && !isFlat;
    if (readsSamples && settings.precision !== 'weights')
      await warnOfWrongPreprocessing(graph, fitted, sources.calib, job);
    const isJudged = takesFeed && judged.on !== SYNTHETIC;
    const unearned = isJudged
      ? await warnOfConstantInputs(admitted, judged.data, job, reference.trials[0].outputs)
      : undefined;
    all.push({ ...opened, graph, source, part, reference, readsSamples, paddedVariants, unreliableReason: unearned });
  }
  return all;
}
