/**
 * Simplifies one part: it flattens the If branches (inlines them, so that their layers can be quantized), applies float
 * rewrites while verifying them numerically,
 * and checks the samples.
 *
 * A *part* is one ONNX graph of the model. A *call* is one set of inputs to a part. A single graph is called on the
 * samples themselves, whereas a decoder is called on tensors that are recorded while the whole model runs.
 */

import { reportFailureAsModelError } from '../../backends/runtime/session.js';
import { SYNTHETIC } from '../../common/api/measures.js';
import { once } from '../../common/once.js';
import { type Dataset, type DatasetItem, datasetFromFeeds } from '../../data/dataset.js';
import { coversAllInputs } from '../../data/inputs.js';
import { isQatFile } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { TargetOpset } from '../../ir/onnx/raise-opset.js';
import { tracePartInputs } from '../../models/protocols/trace.js';
import { getGraphs } from '../../models/read-folder.js';
import { applyRewrites, prepareForRewrites } from '../../passes/apply.js';
import { type ReferenceOutputs, recordReference } from '../../passes/reference.js';
import type { Rewrite } from '../../passes/rewrite.js';
import { importTrainedScales } from '../qat/import-scales.js';
import { checkTrainedScales } from '../qat/qat-settings.js';
import { shareTrainedQuantizers } from '../qat/share-quantizers.js';
import { warnOfWrongPreprocessing } from './calibration-checks.js';
import { warnOfConstantInputs } from './coverage-checks.js';
import { type FlattenedPart, flattenBranches } from './flatten-branches.js';
import { createRunnablePaddedVariants } from './padding.js';
import type { ModelPart, RunContext } from './run-context.js';
import type { SampleSplit } from './samples.js';

/** A part whose `graph` has been flattened and rewritten, and is ready to be quantized. */
export interface SimplifiedPart extends FlattenedPart {
  /** The flattened graph before the rewrites. */
  source: Graph;
  /** The original graph's outputs on a few calls, against which rewrites are verified. */
  reference: ReferenceOutputs;
  /** Whether `graph` is called on the samples themselves, and not on recorded tensors. */
  readsSamples: boolean;
  /**
   * Copies of some calls whose attention mask is changed to mark some tokens as padding. Empty unless ranges are
   * needed, the part has a mask input, and no sample is padded. In `calls`, each copy replaces its original, unless no
   * original would remain.
   */
  paddedVariants: DatasetItem[];
  /** The reason why accuracy measured on the samples cannot be trusted, if there is one. */
  unreliableReason?: string;
}

/** The choices about simplification that follow from a part's schemes. */
interface SimplifyOptions {
  rewrites: readonly Rewrite[];
  /** The opset that the scheme needs, if it is later than 13. */
  opset?: TargetOpset;
  /** Whether static activation ranges will be calibrated. */
  needsRanges: boolean;
}

/** Gives the calls of any part. */
export type PartInputProvider = (part: ModelPart) => Promise<Dataset>;

/**
 * Returns a function that gives the calls of any part. A part for which the samples supply every input gets `samples`
 * itself. Any other gets the calls recorded while the model runs on `samplesToTrace`, which happens at most once.
 */
export function createPartInputProvider(
  samples: Dataset,
  samplesToTrace: Dataset,
  { model, parts, protocol, job }: RunContext,
): PartInputProvider {
  const graphs = getGraphs(model);
  const findGraphsToTrace = once(async () => {
    const { feed } = await samples.first();
    return graphs.filter((graph) => !coversAllInputs(feed, graph));
  });
  const traceCalls = once(() =>
    reportFailureAsModelError(model.name, async () =>
      tracePartInputs(protocol, graphs, samplesToTrace, await findGraphsToTrace()),
    ),
  );
  return async (part) => {
    if (!(await findGraphsToTrace()).includes(part.file.graph)) return samples;
    const callsByPart = await traceCalls();
    return datasetFromFeeds(callsByPart[parts.indexOf(part)], job);
  };
}

/**
 * Simplifies a part. If it is called on the samples themselves, this warns if they are wrongly preprocessed, or leave
 * inputs constant.
 */
export async function simplifyPart(
  part: ModelPart,
  calls: Dataset,
  { calibration, evaluation }: SampleSplit,
  { rewrites, opset, needsRanges }: SimplifyOptions,
  { sources, settings, job }: RunContext,
): Promise<SimplifiedPart> {
  const { file } = part;
  const workingGraph = part.createWorkingGraph(opset);
  const callsAreSamples = calls === calibration;
  const paddedVariants = needsRanges ? await createRunnablePaddedVariants(workingGraph, calls) : [];
  const flattened = await flattenBranches(workingGraph, calls.substituteVariants(paddedVariants), job, needsRanges);

  // A flattened graph has other inputs and outputs than the file, so it must be its own reference.
  let reference = await (flattened.hasFlattenedBranches
    ? recordReference({ name: file.name, graph: flattened.graph }, flattened.calls)
    : recordReference(file, calls));
  let source = await prepareForRewrites(flattened.graph, reference);
  if (isQatFile(file)) {
    source = await importTrainedScales(source, { reference, settings, job });
    if (needsRanges && !sources.isSynthetic) await shareTrainedQuantizers(source, flattened.calls, settings);
    checkTrainedScales(file.name, source, settings);
    // The imported graph no longer rounds its activations, so it too must be its own reference.
    reference = await recordReference({ name: file.name, graph: source }, flattened.calls);
  }
  const graph = await applyRewrites(source, rewrites, { reference, settings, job });

  const readsSamples = callsAreSamples && !flattened.hasFlattenedBranches;
  if (readsSamples && settings.precision !== 'weights')
    await warnOfWrongPreprocessing(graph, calibration, sources.calib, job);
  // Without the user's data, there is one synthetic sample.
  const isEvaluatedOnRealSamples = callsAreSamples && evaluation.on !== SYNTHETIC;
  const unreliableReason = isEvaluatedOnRealSamples
    ? await warnOfConstantInputs(workingGraph, evaluation.data, job, reference.testCases[0].outputs)
    : undefined;
  return { ...flattened, graph, source, reference, readsSamples, paddedVariants, unreliableReason };
}
