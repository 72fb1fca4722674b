import { RuntimeFailure } from '../../backends/runtime/session.js';
import { withWeightStore } from '../../backends/runtime/weight-store.js';
import type { Settings } from '../../backends/targets/settings.js';
import type { Choice } from '../../common/api/choices.js';
import type { QuantizeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import { type Scratch, withScratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { loadModelConfigs } from '../../data/configs/find.js';
import { checkInputNames } from '../../data/inputs.js';
import { dataSourcePaths } from '../../data/open.js';
import { Baseline, type CallingConvention } from '../../evaluation/fidelity/baseline.js';
import type { TaskEvidence } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { OpsetStage } from '../../ir/onnx/raise-opset.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { type IdentifiedModel, identifyModel } from '../../models/families/families.js';
import type { PartSpec } from '../../models/families/family.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { getGraphs, type Model } from '../../models/read-folder.js';
import { findSampleFiles } from '../../models/sample-files.js';
import { checkModel, createWorkingGraph, findReasonToCopy } from './check-model.js';
import { fixSizes } from './fix-sizes.js';
import { fitToMinRuntime } from './min-runtime.js';
import { openSampleSources, type SampleSources } from './sample-sources.js';

/** One graph of the model that is being quantized. */
export interface ModelPart extends PartSpec {
  file: ModelFile;
  /** A new graph to work on, with the user's exclusions marked and all its weights in the outermost graph. */
  createWorkingGraph(opset?: OpsetStage): Graph;
}

/** What every step of `quantize` or `ablate` may use. */
export interface RunContext extends IdentifiedModel {
  parts: ModelPart[];
  protocol: Protocol;
  baseline: Baseline;
  sources: SampleSources;
  options: QuantizeOptions;
  settings: Settings;
  job: Job;
}

/** All that is known of a model before it runs. */
export function collectModelEvidence(
  { graph, path }: ModelFile,
  task: Choice<'task'> | undefined,
  job: Job,
): TaskEvidence {
  return { graph, task, stated: loadModelConfigs(graph, path, job) };
}

export function createBaseline(
  { model, family }: IdentifiedModel,
  calling: CallingConvention,
  task: Choice<'task'> | undefined,
  job: Job,
  room?: number,
): Baseline {
  const evidence = { ...collectModelEvidence(model.main, task, job), hints: family.getTaskHints?.(model) };
  return new Baseline(evidence, { graphs: getGraphs(model), calling, maxCachedValues: room });
}

function withSampleFiles(model: Model, { calib, evaluation }: SampleSources, options: QuantizeOptions): Model {
  if (!model.folder) return model;
  const sources = [options.calib, options.eval].flatMap((source) => (source && dataSourcePaths(source)) || []);
  const files = [calib, evaluation].flatMap((data) => data?.files ?? []);
  return { ...model, sampleFiles: findSampleFiles(model.folder, sources, files) };
}

type Start = Pick<RunContext, 'model' | 'options' | 'settings' | 'job'>;

async function prepare(start: Start, scratch: Scratch): Promise<RunContext> {
  const { options, settings, job } = start;
  job.enterStep('prepare');
  checkInputNames(getGraphs(start.model), options);
  const found = await identifyModel(start.model, options.calib ?? options.eval, options, job);
  const { family } = found;
  const model = (await family.dropUnquantizableParts?.(found.model, options, findReasonToCopy)) ?? found.model;
  const identified = { ...found, model };
  checkModel(model, options);
  if (settings.minRuntime !== undefined) fitToMinRuntime(model, settings.minRuntime);
  const parts = family.describeParts(model).map((spec, at): ModelPart => {
    const file = model.parts[at];
    return { ...spec, file, createWorkingGraph: (opset) => createWorkingGraph(file, options, opset) };
  });
  let sources = await openSampleSources(identified, options, job, scratch);
  if (settings.target.qdqCoverage === 'all' && parts.length === 1 && !parts[0].isGenerative) {
    await fixSizes(model.main.graph, sources.calib.all, options.shapes);
    // Texts are now padded, and pictures resized, to those sizes. An iterable gives ready tensors, and only once.
    const isFiles = [options.calib, options.eval].every((source) => !source || dataSourcePaths(source));
    if (isFiles) sources = await openSampleSources(identified, options, job, scratch);
  }
  const protocol = await family.createProtocol(model, options, sources.userData);
  const baseline = createBaseline(identified, protocol, settings.task, job);
  return {
    ...start,
    ...identified,
    model: withSampleFiles(model, sources, options),
    parts,
    sources,
    protocol,
    baseline,
  };
}

/** Works out what the model is, and opens its samples. Afterwards it removes the temporary files, and words any failure of the runtime. */
export async function withRun<T>(start: Start, work: (run: RunContext) => Promise<T>): Promise<T> {
  try {
    return await withScratch((scratch) => withWeightStore(scratch, async () => work(await prepare(start, scratch))));
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy = 'Check that every sample suits the model, or keep the node named in float with --exclude';
    const message = `Quantizing ${start.model.name} failed in ONNX Runtime: ${error.message}. ${remedy}.`;
    throw new KenosisError('verification-failed', message, error);
  }
}
