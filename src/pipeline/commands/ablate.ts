/**
 * The `ablate` command: the ablation of "Fusion-Aware QDQ Placement: Achieving Native Kernel Fusion in ONNX via Graph
 * Reordering" (Coomler, DOI 10.5281/zenodo.20657989).
 *
 * It builds two models with the same weights and scales. The *fusion-aware* one has no Q/DQ pair between a Conv and a
 * supported activation, such as Relu, that is the Conv's only consumer. Such a Conv is called *fusible*. The *naive*
 * one has a pair there too.
 */

import { join, parse } from 'node:path';
import { resolveSettings } from '../../backends/targets/settings.js';
import { TARGETS } from '../../backends/targets/targets.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { AblateOptions, ModelSource } from '../../common/api/options.js';
import type { AblatedVariant, AblateResult } from '../../common/api/results.js';
import { KenosisError, required } from '../../common/errors.js';
import { WRITING_STAGE } from '../../common/job.js';
import { countKernels } from '../../evaluation/kernels/kernels.js';
import { timeModels } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import { readModel } from '../../ir/onnx/read.js';
import { downloadIfOnHub } from '../../models/hub/download.js';
import { createModel } from '../../models/read-folder.js';
import { summarizeFidelity } from '../../quantization/prepare/coverage-checks.js';
import { type RunContext, withRun } from '../../quantization/prepare/run-context.js';
import type { CalibratedPart } from '../../quantization/schemes/static/quantize-part.js';
import { renderAblatePage } from '../../report/pages.js';
import { applyConfig } from '../config-file.js';
import { emitFinalGraphs } from '../finalize.js';
import { normalizeMinAgreement, startJob, warnAboutIneffectiveFlags } from '../flags.js';
import { assertAbsentOrWrittenByKenosis, listProtectedPaths } from '../output/protect.js';
import {
  checkWritable,
  encodeAsFilesOrBytes,
  type OutputFile,
  withOutputFolder,
  writeFilesAtomically,
} from '../output/write-files.js';
import type { FidelityEvaluation } from '../results/evaluate.js';
import { collectExamplesForReport } from '../results/report-examples.js';
import { summarizeRun } from '../results/summary.js';
import { toRecordedOptions } from '../save-plan.js';
import { quantizeModel } from '../search/search.js';
import type { QuantizedModel } from '../search/trial.js';

/** Returns the name of the first fusible Conv and the type of its activation, for the report's diagram. */
function findFusibleExample({
  placement,
  calibratedGraph,
}: CalibratedPart): { conv: string; activation: string } | undefined {
  // Each entry maps the name of a Conv's output to that of its activation's output.
  const [firstEntry] = placement.fusibleConvs;
  const [conv, activation] = firstEntry?.map((outputName) => calibratedGraph.graph.value(outputName).producer) ?? [];
  return conv && activation && { conv: conv.displayName, activation: activation.type };
}

/**
 * Returns the paths of the fusion-aware and the naive model, after checking that all outputs can safely be written.
 * Without an output folder, both paths are undefined.
 */
async function resolveOutputPaths({ model }: RunContext, options: AblateOptions): Promise<(string | undefined)[]> {
  const { output, report } = options;
  const stem = parse(model.main.paths[0] ?? 'model').name;
  const paths = ['fusion-aware', 'naive'].map((variant) => output && join(output, `${stem}.${variant}.onnx`));
  const dataPaths = paths.map((path) => path && `${path}.data`);
  await withOutputFolder(output, () =>
    checkWritable([...paths, ...dataPaths, report], listProtectedPaths([model], options)),
  );
  for (const path of paths) if (path) assertAbsentOrWrittenByKenosis(path, [`${path}.data`]);
  return paths;
}

/** Builds, measures and writes both variants. */
async function runAblation(run: RunContext, options: AblateOptions): Promise<AblateResult> {
  const { model, parts, protocol, baseline, sources, job } = run;
  const file = model.main;
  const paths = await resolveOutputPaths(run, options);
  const flagContext = { preparation: sources.primaryUserSource?.preparation, protocol, hasCalibrationData: true };
  warnAboutIneffectiveFlags(options, flagContext, job);
  if (parts[0].isGenerative)
    throw new KenosisError(
      'unsupported-model',
      `${file.name} generates text, so it has no Q/DQ pairs to place. Use quantize.`,
    );

  // The search's model is the naive one, since `settings.naive` is set. The fusion-aware graph is emitted from the same
  // calibration, and is the one that is checked for defects.
  const evaluateFusionAware = async ({
    builds,
    samples,
  }: QuantizedModel): Promise<FidelityEvaluation & { graphs: Graph[] }> => {
    const graphs = await emitFinalGraphs(builds, samples, false, run);
    const { data } = samples.evaluation;
    return { graphs, data, metrics: await baseline.compareModel(graphs, data) };
  };
  const { quantized: naive, evaluation: fusionAwareEvaluation } = await quantizeModel(run, {
    evaluate: evaluateFusionAware,
  });
  const calibratedPart = required(naive.builds[0].region?.calibratedPart, 'static calibration');
  const fusionAware = { ...naive, graphs: fusionAwareEvaluation.graphs };

  // `graphs`, `paths`, `metrics` and `latencies` each hold the fusion-aware variant and then the naive one.
  const graphs = [...fusionAware.graphs, ...naive.graphs];
  const { calibration, evaluation } = fusionAware.samples;
  const metrics = [fusionAwareEvaluation.metrics, await baseline.compareModel(naive.graphs, evaluation.data)];
  const { feed: timingInputs } = await calibration.first();
  const inputsByModel = [timingInputs, timingInputs, timingInputs];
  // `DEFAULTS` gives the default timing options, such as the number of runs.
  const [fp32Latency, ...latencies] = await timeModels([file.graph, ...graphs], inputsByModel, DEFAULTS, job);
  const summary = summarizeRun(fusionAware, run);

  const files: OutputFile[] = [];
  const encodeAndDescribeVariant = async (index: number): Promise<AblatedVariant> => {
    const graph = graphs[index];
    const encoded = encodeAsFilesOrBytes(graph, paths[index], options.externalData);
    files.push(...encoded.files);
    return {
      path: paths[index] ?? null,
      bytes: encoded.bytes,
      nodes: graph.nodes().length,
      latency: latencies[index],
      kernels: await countKernels(graph),
      fidelity: {
        // Where the evaluation's samples came from, and whether they were kept out of calibration.
        on: evaluation.on,
        heldOut: evaluation.heldOut,
        // `unreliableReason`, if set, says why these samples do not reflect real use.
        ...summarizeFidelity(metrics[index], fusionAware.unreliableReason, job),
      },
      ...(encoded.model && { model: encoded.model }),
    };
  };
  const result: AblateResult = {
    // The number of Conv and activation pairs, and so of the Q/DQ pairs that only the naive model has.
    fusiblePairs: calibratedPart.placement.fusibleConvs.size,
    fp32: { path: file.paths[0] ?? null, bytes: file.bytes, nodes: file.graph.nodes().length, latency: fp32Latency },
    fusionAware: await encodeAndDescribeVariant(0),
    naive: await encodeAndDescribeVariant(1),
    ...summary,
  };
  if (options.report) {
    const details = await collectExamplesForReport(fusionAware, { data: evaluation.data, metrics: metrics[0] }, run);
    const page = renderAblatePage(result, details, findFusibleExample(calibratedPart));
    files.push({ path: options.report, chunks: [page] });
  }
  job.enterStep('write');
  await job.reportProgress(WRITING_STAGE);
  await withOutputFolder(options.output, () => writeFilesAtomically(files, job));
  return { ...result, seconds: job.finish() };
}

/**
 * Quantizes a model with fusion-aware and with naive Q/DQ placement, and measures the latency, the kernels and the
 * closeness to FP32 of each.
 *
 * @param source The FP32 model: the path of an .onnx file, a `file:` URL, or its bytes.
 * @param userOptions The flags of `kenosis ablate`, in camel case. `calib` is required, and `precision` defaults to
 *   `int8`. Without an `output` folder nothing is written, and the result holds both models' bytes.
 * @returns The measurements of FP32 and of both variants.
 * @throws {KenosisError} `invalid-option` for a precision, target or placement that leaves nothing to compare,
 *   `unsupported-model` for a text generator, `invalid-model` or `invalid-data` for an argument that cannot be used,
 *   `cannot-write` if an output cannot be written, and `aborted` if `signal` fires.
 * @example
 * ```ts
 * const { fusionAware, naive } = await ablate('model.onnx', { calib: './images', output: './ablation' });
 * console.log(naive.latency.medianMs / fusionAware.latency.medianMs);
 * ```
 */
export async function ablate(source: ModelSource, userOptions: AblateOptions): Promise<AblateResult> {
  const configuredOptions = await applyConfig('ablate', userOptions);
  const job = startJob('ablate', configuredOptions, 'calib');
  const options = normalizeMinAgreement(configuredOptions, job);
  if (options.precision === 'int4')
    throw new KenosisError(
      'invalid-option',
      '4-bit quantization has no Q/DQ pairs to place. Leave --precision out, or use quantize.',
    );
  // Only targets that put Q/DQ pairs around layers, and not on all tensors or on none, leave a choice of placement.
  if (options.precision === 'fp16' || TARGETS[options.target ?? DEFAULTS.target].qdqCoverage !== 'layers')
    throw new KenosisError(
      'invalid-option',
      'That precision or target leaves no Q/DQ pairs to place. Leave it out, or use quantize.',
    );
  if (options.placement === 'naive') {
    throw new KenosisError(
      'invalid-option',
      'ablate always makes the naive model. Set --placement to the one to compare it with: fusion-aware or paper.',
    );
  }
  const file = readModel(await downloadIfOnHub(source, job));
  const settings = {
    ...resolveSettings({ ...options, precision: options.precision ?? 'int8' }),
    recordedOptions: toRecordedOptions(options),
    naive: true,
    forcesInt8: options.precision === 'int8',
    isTradeOffExplicit: true,
  };
  return withRun({ model: createModel(file.name, [file]), options, settings, job }, (run) => runAblation(run, options));
}
