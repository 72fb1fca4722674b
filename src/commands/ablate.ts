import { mkdirSync, readdirSync, rmdirSync } from 'node:fs';
import { dirname, join, parse, resolve } from 'node:path';
import { DEFAULTS } from '../api/choices.js';
import type { AblateOptions, ModelSource } from '../api/options.js';
import type { AblatedVariant, AblateResult } from '../api/results.js';
import { emitModel, type Quantization, runPipeline } from '../formats/pairs/quantization.js';
import type { Graph } from '../graph/graph.js';
import { kernelsOf } from '../measure/kernels/kernels.js';
import { timeModels } from '../measure/speed/latency.js';
import { readModel } from '../onnx/read.js';
import { checkWritable, type OutputFile, packageModel, writeAll } from '../output/write-files.js';
import { startJob, withAgreementInPercent } from '../pipeline/flags.js';
import { summaryOf } from '../pipeline/summary.js';
import { verify } from '../pipeline/verify.js';
import { earnedFigures } from '../prepare/blind-spots.js';
import { type Run, withRun } from '../prepare/run.js';
import { gatherExhibits } from '../report/exhibits.js';
import { ablatePage } from '../report/pages.js';
import { KenosisError, reasonOf } from '../support/errors.js';
import { WRITING } from '../support/job.js';
import { settingsOf } from '../targets/settings.js';
import { backgroundOf } from './results/background.js';

/** Makes the folder for the work. What it made is taken away again, unless the work leaves files there. */
async function withFolder(folder: string | undefined, work: () => void | Promise<void>): Promise<void> {
  let made: string | undefined;
  try {
    made = folder && mkdirSync(resolve(folder), { recursive: true });
  } catch (error) {
    throw new KenosisError(
      'cannot-write',
      `Cannot make the folder ${folder}: ${reasonOf(error)}. Choose another.`,
      error,
    );
  }
  try {
    await work();
  } finally {
    for (
      let path = resolve(folder ?? '');
      made && path.startsWith(made) && !readdirSync(path).length;
      path = dirname(path)
    )
      rmdirSync(path);
  }
}

/** The first fusible Conv's name and its activation's type, to draw. */
function exampleOf({ placement, refined }: Quantization): { conv: string; activation: string } | undefined {
  const [conv, activation] = [...placement.fusible][0]?.map((id) => refined.graph.value(id).producer) ?? [];
  return conv && activation && { conv: conv.label, activation: activation.type };
}

async function ablateFile(options: AblateOptions, run: Run): Promise<AblateResult> {
  const { file, settings, job } = run;
  const { output, report } = options;
  const stem = parse(file.paths[0] ?? 'model').name;
  const paths = ['fusion-aware', 'naive'].map((variant) => output && join(output, `${stem}.${variant}.onnx`));
  await withFolder(output, () =>
    checkWritable([...paths, ...paths.map((path) => path && `${path}.data`), report], file.paths),
  );

  const quantization = await runPipeline(options, run);
  job.enter('check');
  const models: Graph[] = [];
  for (const naive of [false, true])
    models.push(await emitModel(quantization, options, { settings: { ...settings, naive }, job }));
  const { feed, judged } = quantization.samples;
  const tallies = await run.baseline.compareModels(models, judged.data);
  const [fp32, ...latencies] = await timeModels([file.graph, ...models], [feed, feed, feed], DEFAULTS, job);
  const summary = summaryOf(quantization, models[0], options, run);
  verify(tallies[0], run);

  const files: OutputFile[] = [];
  const variant = async (graph: Graph, index: number): Promise<AblatedVariant> => {
    const path = paths[index];
    const stored = packageModel(graph, path, options.externalData);
    files.push(...stored.files);
    const measured = {
      latency: latencies[index],
      kernels: await kernelsOf(graph),
      fidelity: { on: judged.on, ...earnedFigures(tallies[index], quantization.unearned, job) },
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
    fusiblePairs: quantization.placement.fusible.size,
    fp32: { path: file.paths[0] ?? null, bytes: file.bytes, nodes: file.graph.nodes().length, latency: fp32 },
    fusionAware: await variant(models[0], 0),
    naive: await variant(models[1], 1),
    ...summary,
  };
  if (report) {
    const background = await backgroundOf(quantization, options, run);
    const exhibits = await gatherExhibits([file.graph, models[0]], {
      data: judged.data,
      tally: tallies[0],
      ...background,
    });
    files.push({ path: report, parts: [ablatePage(result, exhibits, exampleOf(quantization))] });
  }
  job.enter('write');
  await job.step(WRITING);
  await withFolder(output, () => writeAll(files, job));
  return { ...result, seconds: job.finish() };
}

export async function ablate(source: ModelSource, given: AblateOptions): Promise<AblateResult> {
  const job = startJob('quantize', given, 'calib');
  const options = withAgreementInPercent(given, job);
  if (options.precision === 'int4')
    throw new KenosisError(
      'invalid-option',
      'Four bits have no pairs to place. Leave --precision out, or use quantize.',
    );
  if (options.placement === 'naive') {
    throw new KenosisError(
      'invalid-option',
      'ablate always makes the naive model. Set --placement to the one to compare it with: fusion-aware or paper.',
    );
  }
  const start = {
    file: readModel(source),
    settings: { ...settingsOf({ ...options, precision: options.precision ?? 'int8' }), naive: true },
    job,
  };
  return withRun(start, (run) => ablateFile(options, run));
}
