import { mkdirSync, rmdirSync } from 'node:fs';
import { dirname, join, parse, resolve } from 'node:path';
import { DEFAULTS } from './choices.js';
import type { MeasuredOn } from './data/divide.js';
import { KenosisError, reasonOf } from './errors.js';
import type { Graph } from './graph/graph.js';
import { Job } from './job.js';
import { compareModels, type Fidelity } from './measure/fidelity.js';
import { type Kernels, kernelsOf } from './measure/kernels.js';
import { type Latency, timeModels } from './measure/latency.js';
import { type ModelFile, type ModelSource, readModel } from './onnx/read.js';
import { checkOptions, type QuantizationOptions } from './options.js';
import { checkWritable, type OutputFile, packageModel, writeAll } from './output.js';
import { type RunSummary, withQuantized } from './pipeline.js';
import { gatherEvidence } from './report/evidence.js';
import { ablatePage } from './report/pages.js';
import { verify } from './verify.js';

export interface AblateOptions extends QuantizationOptions {
  /** The folder to write both models to. Without it, nothing is written and the result has their bytes. */
  output?: string;
}

export interface AblatedModel {
  path: string | null;
  bytes: number;
  nodes: number;
  latency: Latency;
}

export interface AblatedVariant extends AblatedModel {
  kernels: Kernels;
  fidelity: Fidelity & { on: MeasuredOn };
  /** Only when no output folder was given. */
  model?: Uint8Array;
}

export interface AblateResult extends RunSummary {
  /** How many Convs have an activation as their only consumer. The naive model has one more pair for each. */
  fusiblePairs: number;
  fp32: AblatedModel;
  fusionAware: AblatedVariant;
  naive: AblatedVariant;
}

/** Makes the folder for the work, and takes away what it made if the work fails. */
async function withFolder<T>(folder: string | undefined, work: () => Promise<T>): Promise<T> {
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
    return await work();
  } catch (error) {
    for (let path = resolve(folder ?? ''); made && path.startsWith(made); path = dirname(path)) rmdirSync(path);
    throw error;
  }
}

async function ablateFile(file: ModelFile, options: AblateOptions): Promise<AblateResult> {
  const [job, { output, report }, stem] = [new Job(options), options, parse(file.paths[0] ?? 'model').name];
  const paths = ['fusion-aware', 'naive'].map((variant) => output && join(output, `${stem}.${variant}.onnx`));
  checkWritable([...paths, ...paths.map((path) => path && `${path}.data`), report], file.paths);

  return withQuantized(file, { options, naive: true, job }, async (quantized) => {
    const [models, { feed, judged }] = [[quantized.build(false), quantized.build(true)], quantized];
    const tallies = await compareModels(file.graph, models, judged.data);
    const [fp32, ...latencies] = await timeModels([file.graph, ...models], [feed, feed, feed], DEFAULTS, job);
    verify(file.name, { tally: tallies[0], speedup: latencies[0].speedup, summary: quantized.summary() }, job);

    const files: OutputFile[] = [];
    const variant = async (graph: Graph, index: number): Promise<AblatedVariant> => {
      const path = paths[index];
      const stored = packageModel(graph, path, options.externalData);
      files.push(...stored.files);
      const measured = {
        latency: latencies[index],
        kernels: await kernelsOf(graph),
        fidelity: { on: judged.on, ...tallies[index].summary() },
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
      fusiblePairs: quantized.fusiblePairs,
      fp32: { path: file.paths[0] ?? null, bytes: file.bytes, nodes: file.graph.nodes().length, latency: fp32 },
      fusionAware: await variant(models[0], 0),
      naive: await variant(models[1], 1),
      ...quantized.summary(),
    };
    if (report) {
      const evidence = await gatherEvidence(file.graph, models[0], judged.data, tallies[0], await quantized.ranking());
      files.push({ path: report, parts: [ablatePage(result, evidence, quantized.example)] });
    }
    await writeAll(files, job);
    return result;
  });
}

export async function ablate(source: ModelSource, options: AblateOptions): Promise<AblateResult> {
  checkOptions(options, 'calib');
  if (options.placement === 'naive') {
    throw new KenosisError(
      'invalid-option',
      'ablate always makes the naive model. Set --placement to the one to compare it with: fusion-aware or paper.',
    );
  }
  const file = readModel(source);
  return withFolder(options.output, () => ablateFile(file, options));
}
