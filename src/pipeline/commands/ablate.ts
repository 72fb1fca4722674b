import { join, parse } from 'node:path';
import { resolveSettings } from '../../backends/targets/settings.js';
import { TARGETS } from '../../backends/targets/targets.js';
import { DEFAULTS } from '../../common/api/choices.js';
import type { AblateOptions, ModelSource } from '../../common/api/options.js';
import type { AblatedVariant, AblateResult } from '../../common/api/results.js';
import { KenosisError, required } from '../../common/errors.js';
import { WRITING_STAGE } from '../../common/job.js';
import type { MetricAccumulator } from '../../evaluation/fidelity/metric-accumulator.js';
import { countKernels } from '../../evaluation/kernels/kernels.js';
import { timeModels } from '../../evaluation/speed/latency.js';
import type { Graph } from '../../ir/graph/graph.js';
import { readModel } from '../../ir/onnx/read.js';
import { createModel } from '../../models/read-folder.js';
import { summarizeFidelity } from '../../quantization/prepare/coverage-checks.js';
import { type RunContext, withRun } from '../../quantization/prepare/run-context.js';
import { type CalibratedPart, emitPart } from '../../quantization/schemes/static/quantize-part.js';
import { renderAblatePage } from '../../report/pages.js';
import { reportDefect } from '../fallback.js';
import { applyInputTypeAndRecord } from '../finalize.js';
import { normalizeMinAgreement, startJob, warnAboutIneffectiveFlags } from '../flags.js';
import { assertAbsentOrWrittenByKenosis, listProtectedPaths } from '../output/protect.js';
import {
  checkWritable,
  type OutputFile,
  packageModel,
  withOutputFolder,
  writeFilesAtomically,
} from '../output/write-files.js';
import { findDefect } from '../results/defects.js';
import { collectExamplesForReport } from '../results/report-examples.js';
import { summarizeRun } from '../results/summary.js';
import { searchQuantizedModel } from '../search.js';

/** The first fusible Conv's name and its activation's type, to draw. */
function exampleOf({ placement, refined }: CalibratedPart): { conv: string; activation: string } | undefined {
  const [conv, activation] = [...placement.fusibleConvs][0]?.map((id) => refined.graph.value(id).producer) ?? [];
  return conv && activation && { conv: conv.label, activation: activation.type };
}

async function ablateFile(run: RunContext): Promise<AblateResult> {
  const { model, parts, protocol, baseline, sources, options, job } = run;
  const file = model.main;
  const { output, report } = options;
  const stem = parse(file.paths[0] ?? 'model').name;
  const paths = ['fusion-aware', 'naive'].map((variant) => output && join(output, `${stem}.${variant}.onnx`));
  await withOutputFolder(output, () =>
    checkWritable(
      [...paths, ...paths.map((path) => path && `${path}.data`), report],
      listProtectedPaths([model], options),
    ),
  );
  for (const path of paths) if (path) assertAbsentOrWrittenByKenosis(path, [`${path}.data`]);

  warnAboutIneffectiveFlags(
    options,
    { preparation: sources.userData?.preparation, protocol, hasCalibrationData: true },
    job,
  );
  if (parts[0].isGenerative)
    throw new KenosisError(
      'unsupported-model',
      `${file.name} generates text, and gets no pairs to place. Use quantize.`,
    );

  // The settings make the search's own graph the naive one.
  const naive = await searchQuantizedModel(run);
  const quantization = required(naive.quantizedParts[0].calibratedPart, 'pairs');
  const chosen = {
    ...naive,
    graphs: [applyInputTypeAndRecord(await emitPart(quantization, true, false), parts[0], run)],
  };
  const models = [...chosen.graphs, ...naive.graphs];
  const { calibration: fitted, evaluation: judged } = chosen.samples;
  const tallies: MetricAccumulator[] = [];
  for (const graph of models) tallies.push(await baseline.compareModel([graph], judged.data));
  const { feed } = await fitted.first();
  const [fp32, ...latencies] = await timeModels([file.graph, ...models], [feed, feed, feed], DEFAULTS, job);
  const summary = summarizeRun(chosen, run);
  reportDefect(findDefect(tallies[0], judged.on), run);

  const files: OutputFile[] = [];
  const variant = async (graph: Graph, index: number): Promise<AblatedVariant> => {
    const path = paths[index];
    const stored = packageModel(graph, path, options.externalData);
    files.push(...stored.files);
    const measured = {
      latency: latencies[index],
      kernels: await countKernels(graph),
      fidelity: {
        on: judged.on,
        heldOut: judged.heldOut,
        ...summarizeFidelity(tallies[index], chosen.unreliableReason, job),
      },
    };
    return {
      path: path ?? null,
      bytes: stored.bytes,
      nodes: graph.nodes().length,
      ...measured,
      ...(stored.model && { model: stored.model }),
    };
  };
  const result: AblateResult = {
    fusiblePairs: quantization.placement.fusibleConvs.size,
    fp32: { path: file.paths[0] ?? null, bytes: file.bytes, nodes: file.graph.nodes().length, latency: fp32 },
    fusionAware: await variant(models[0], 0),
    naive: await variant(models[1], 1),
    ...summary,
  };
  if (report) {
    const exhibits = await collectExamplesForReport(chosen, { data: judged.data, metrics: tallies[0] }, run);
    files.push({ path: report, chunks: [renderAblatePage(result, exhibits, exampleOf(quantization))] });
  }
  job.enterStep('write');
  await job.reportProgress(WRITING_STAGE);
  await withOutputFolder(output, () => writeFilesAtomically(files, job));
  return { ...result, seconds: job.finish() };
}

export async function ablate(source: ModelSource, given: AblateOptions): Promise<AblateResult> {
  const job = startJob('ablate', given, 'calib');
  const options = normalizeMinAgreement(given, job);
  if (options.precision === 'int4')
    throw new KenosisError(
      'invalid-option',
      'Four bits have no pairs to place. Leave --precision out, or use quantize.',
    );
  if (options.precision === 'fp16' || TARGETS[options.target ?? DEFAULTS.target].qdqCoverage !== 'layers')
    throw new KenosisError(
      'invalid-option',
      'That precision or target leaves no pairs to place. Leave it out, or use quantize.',
    );
  if (options.placement === 'naive') {
    throw new KenosisError(
      'invalid-option',
      'ablate always makes the naive model. Set --placement to the one to compare it with: fusion-aware or paper.',
    );
  }
  const file = readModel(source);
  const settings = { ...resolveSettings({ ...options, precision: options.precision ?? 'int8' }), naive: true };
  return withRun({ model: createModel(file.name, [file]), options, settings, job }, ablateFile);
}
