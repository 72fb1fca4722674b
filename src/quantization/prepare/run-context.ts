/**
 * Sets up one run of the `quantize` or `ablate` command: identifies the model's family (a kind of model with its own
 * way of being run, such as a text generator), checks the model, opens the samples, and creates the FP32 baseline. A
 * *part* is one ONNX graph of the model, such as its encoder or its decoder.
 */

import { RuntimeFailure } from '../../backends/runtime/session.js';
import { withWeightStore } from '../../backends/runtime/weight-store.js';
import { isNpuTarget, type Settings } from '../../backends/targets/settings.js';
import type { Choice } from '../../common/api/choices.js';
import type { Plan, QuantizeOptions } from '../../common/api/options.js';
import type { GraphPlan } from '../../common/api/plan.js';
import { KenosisError } from '../../common/errors.js';
import { type Scratch, withScratch } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import { loadModelConfigs } from '../../data/configs/find.js';
import { listSourcePaths } from '../../data/data-source.js';
import { checkInputNames } from '../../data/inputs.js';
import type { BaselineOptions } from '../../evaluation/fidelity/baseline.js';
import { Baseline, type InferenceProcedure } from '../../evaluation/fidelity/baseline.js';
import type { TaskEvidence } from '../../evaluation/output-schema/output-schema.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { TargetOpset } from '../../ir/onnx/raise-opset.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import type { AccuracyMetric } from '../../models/accuracy/accuracy-metric.js';
import { createAccuracyMetric } from '../../models/accuracy/select-metric.js';
import { type IdentifiedModel, identifyModel } from '../../models/families/families.js';
import type { PartSpec } from '../../models/families/family.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { getGraphs, type Model } from '../../models/read-folder.js';
import { findSampleFiles } from '../../models/sample-files.js';
import type { ModelLayer } from '../plan/model-layers.js';
import { findModelLayers, listDistinctLayers, tagLayers } from '../plan/model-layers.js';
import type { Pins } from '../plan/pins.js';
import { resolvePins } from '../plan/pins.js';
import { createLayerTag } from '../schemes/registry.js';
import { checkModel, createWorkingGraph, findReasonToCopyUnquantized } from './check-model.js';
import { fitToMinRuntime } from './min-runtime.js';
import { findLabelledSamples, openSampleSources, resolveSampleSources, type SampleSources } from './sample-sources.js';
import { makeInputShapesStatic } from './static-input-shapes.js';

/** One graph of the model that is being quantized. */
export interface ModelPart extends PartSpec {
  file: ModelFile;
  /** The graph's weighted layers, in execution order. */
  layers: readonly ModelLayer[];
  /**
   * Creates a new copy of the graph to work on, with its layers tagged, the user's exclusions and pins marked, and all
   * weights in the outermost graph.
   */
  createWorkingGraph(opset?: TargetOpset): Graph;
}

/** The options that concern only the written files. `classes` names the classes in the report. */
export type OutputSettings = Pick<QuantizeOptions, 'output' | 'report' | 'externalData' | 'classes'>;

/** The state that every step of `quantize` or `ablate` shares. */
export interface RunContext extends IdentifiedModel {
  parts: ModelPart[];
  /** Defines how the parts are called on a sample, such as a prefill followed by decode steps. */
  protocol: Protocol;
  /** The FP32 model and its outputs, against which every quantized model is evaluated. */
  baseline: Baseline;
  /** Measures top-1, mAP or the user's own metric. Absent without labels or such a metric. */
  accuracyMetric?: AccuracyMetric;
  /** The opened samples of `--calib` and `--eval`. */
  sources: SampleSources;
  /** Everything that the user's options say about quantization, with the defaults and the target resolved. */
  settings: Settings;
  /** The layers that `--layer` or `--plan` fixes. */
  pins: Pins;
  /** What `--plan` says about each graph. If present, allocation has nothing left to choose. */
  savedGraphs?: readonly GraphPlan[];
  /** Where and how the results are written. */
  output: OutputSettings;
  /** Receives progress, log lines and warnings. */
  job: Job;
}

/**
 * Collects what can be known of a model's task (such as classification or detection) without running it: its graph, its
 * config files, and `--task`.
 */
export function collectModelEvidence(
  { graph, path }: ModelFile,
  task: Choice<'task'> | undefined,
  job: Job,
): TaskEvidence {
  return { graph, task, configs: loadModelConfigs(graph, path, job) };
}

/**
 * Creates the FP32 baseline of a model.
 * @param procedure How the parts are called and their outputs scored. Every `Protocol` is one.
 */
export function createBaseline(
  { model, family }: IdentifiedModel,
  procedure: InferenceProcedure,
  task: Choice<'task'> | undefined,
  job: Job,
  options: Pick<BaselineOptions, 'maxCachedElements' | 'matchImage'>,
): Baseline {
  const evidence = { ...collectModelEvidence(model.main, task, job), hints: family.getTaskHints?.(model) };
  return new Baseline(evidence, { graphs: getGraphs(model), procedure, ...options });
}

/**
 * Returns the model with a list of the user's sample files inside its folder, so that they are not copied into the
 * output.
 */
function withSampleFiles(model: Model, { calib, evaluation }: SampleSources, options: QuantizeOptions): Model {
  if (!model.folder) return model;
  const sourcePaths = listSourcePaths([options.calib, options.eval, options.labels, options.config]);
  const files = [calib, evaluation].flatMap((data) => data?.files ?? []);
  return { ...model, sampleFiles: findSampleFiles(model.folder, sourcePaths, files) };
}

/** What the caller provides. The options are read here, to open the model and the samples, and by no later step. */
interface RunInputs extends Pick<RunContext, 'model' | 'settings' | 'job'> {
  options: QuantizeOptions;
  /** The plan of `--plan`. */
  plan?: Plan;
}

/** Names the layers of a model, and resolves the user's pins. */
function describeParts(
  { model, family }: IdentifiedModel,
  { options, plan }: RunInputs,
): Pick<RunContext, 'parts' | 'pins'> {
  const layersByGraph = findModelLayers(model.parts.map((file) => createWorkingGraph(file, options)));
  const pins = resolvePins(model, listDistinctLayers(...layersByGraph), options.layers ?? [], plan);
  const parts = family.describeParts(model).map((spec, index): ModelPart => {
    const file = model.parts[index];
    const createTaggedGraph = (opset?: TargetOpset): Graph => {
      const graph = createWorkingGraph(file, options, opset);
      tagLayers(graph, layersByGraph[index], ({ name }) => createLayerTag([name], pins.get(name)));
      return graph;
    };
    return { ...spec, file, layers: listDistinctLayers(layersByGraph[index]), createWorkingGraph: createTaggedGraph };
  });
  return { parts, pins };
}

async function createRunContext(inputs: RunInputs, scratch: Scratch): Promise<RunContext> {
  const { options, settings, job } = inputs;
  job.enterStep('prepare');
  checkInputNames(getGraphs(inputs.model), options);
  const resolvedSources = await resolveSampleSources(options, job, scratch);
  const recognized = await identifyModel(
    inputs.model,
    resolvedSources.calib ?? resolvedSources.evaluation,
    options,
    job,
  );
  const { family } = recognized;
  const model =
    (await family.dropUnquantizableParts?.(recognized.model, options, findReasonToCopyUnquantized)) ?? recognized.model;
  const identified = { ...recognized, model };
  checkModel(model, options);
  // `minRuntime` is the oldest ONNX Runtime version that must load the result. The graphs' IR versions are lowered to
  // suit that runtime, and an opset that is too new is rejected.
  if (settings.minRuntime !== undefined) fitToMinRuntime(model, settings.minRuntime);
  const { parts, pins } = describeParts(identified, inputs);
  let sources = await openSampleSources(identified, resolvedSources, options, job, scratch);
  // The NPU (Qualcomm's HTP, through the QNN provider) is the only target with Q/DQ pairs on all tensors. It needs
  // fixed input shapes, which are set here only for a model of one graph that is not generative.
  if (isNpuTarget(settings) && parts.length === 1 && !parts[0].isGenerative) {
    await makeInputShapesStatic(model.main.graph, sources.calib.all, options.shapes);
    // The samples are reopened, so that texts are padded and images resized to the fixed shapes.
    sources = await openSampleSources(identified, resolvedSources, options, job, scratch);
  }
  // `primaryUserSource` is the opened `--calib`, or else `--eval`.
  const protocol = await family.createProtocol(model, options, sources.primaryUserSource);
  const samples = findLabelledSamples(options, sources);
  const accuracyMetric = await createAccuracyMetric({ model, protocol, options, samples, job });
  const baseline = createBaseline(identified, protocol, settings.task, job, { matchImage: accuracyMetric?.matchImage });
  return {
    ...identified,
    settings,
    job,
    pins,
    savedGraphs: inputs.plan?.graphs,
    output: {
      output: options.output,
      report: options.report,
      externalData: options.externalData,
      classes: options.classes,
    },
    model: withSampleFiles(model, sources, options),
    parts,
    sources,
    protocol,
    baseline,
    accuracyMetric,
  };
}

/**
 * Creates the run's context, passes it to `work`, and removes the run's temporary files afterwards.
 * @throws A `KenosisError` with a remedy, in place of any failure inside ONNX Runtime.
 */
export async function withRun<T>(inputs: RunInputs, work: (run: RunContext) => Promise<T>): Promise<T> {
  try {
    return await withScratch((scratch) =>
      withWeightStore(scratch, async () => work(await createRunContext(inputs, scratch))),
    );
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy = 'Check that every sample suits the model, or keep the node named in float with --exclude';
    const message = `Quantizing ${inputs.model.name} failed in ONNX Runtime: ${error.message}. ${remedy}.`;
    throw new KenosisError('verification-failed', message, error);
  }
}
