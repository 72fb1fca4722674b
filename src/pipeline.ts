import { type Choice, DEFAULTS } from './choices.js';
import { divide, type Judged } from './data/divide.js';
import { type Data, withData } from './data/open.js';
import type { Preprocessing } from './data/preprocessing.js';
import { writeRecord } from './data/record.js';
import { KenosisError } from './errors.js';
import type { Graph } from './graph/graph.js';
import type { Job } from './job.js';
import type { FloatLayer } from './measure/audit.js';
import { makeJudge } from './measure/judge.js';
import type { ModelFile } from './onnx/read.js';
import type { QuantizationOptions } from './options.js';
import { place, withNaivePairs } from './plan/place.js';
import type { Placement } from './plan/plan.js';
import { admit, nothingToQuantize } from './prepare/admit.js';
import { markExcluded } from './prepare/exclude.js';
import { prepare } from './prepare/prepare.js';
import { type SearchOptions, type Sensitivity, searchBudget, sensitivities } from './refine/budget.js';
import { type RefineOptions, refine } from './refine/refine.js';
import { quantizedGraph } from './refine/refined.js';
import { type Feed, RuntimeFailure } from './runtime/session.js';
import { WEIGHTED } from './targets/operators.js';
import { narrowed, TARGETS } from './targets/targets.js';

/** The fields that the results of `quantize` and `ablate` share. */
export interface RunSummary {
  target: Choice<'target'>;
  /** Null unless the samples were images. */
  preprocessing: Preprocessing | null;
  calibration: { samples: number; skipped: string[] };
  floatLayers: FloatLayer[];
  /** Null without a budget. `workInFloat` is the per cent of the layers' estimated work that it left in float. */
  budget: { minSqnr: number | null; minAgreement: number | null; layersInFloat: string[]; workInFloat: number } | null;
  warnings: string[];
}

/** A calibrated model, from which any placement can be written. */
export interface Quantized {
  feed: Feed;
  judged: Judged;
  fusiblePairs: number;
  /** The first fusible Conv's name and its activation's type, to draw. */
  example?: { conv: string; activation: string };
  build(naive: boolean): Graph;
  ranking(): Promise<Sensitivity[]>;
  summary(): RunSummary;
}

/** Ranking runs the model once for each layer, so on few samples. */
const RANKING_SAMPLES = 24;

function floatLayersOf(graph: Graph, placement: Placement, kept: readonly Sensitivity[]): FloatLayer[] {
  const floats = graph
    .nodes()
    .filter((node) => node.standard && WEIGHTED.has(node.type) && !node.helper && !placement.layers.has(node.id));
  return floats.map((node) => {
    let reason = node.inputs[1]?.constant ? 'it has no integer kernel in this form' : 'it has no constant weights';
    if (kept.some(({ id }) => id === node.id)) reason = 'kept in float to meet the budget';
    return { name: node.label, operator: node.type, reason: node.excluded ? 'excluded' : reason };
  });
}

const isBudgeted = ({ minSqnr, minAgreement }: QuantizationOptions): boolean =>
  minSqnr !== undefined || minAgreement !== undefined;

function settingsOf(options: QuantizationOptions, naive: boolean): RefineOptions & SearchOptions {
  const paper = options.placement === 'paper';
  const activationType = options.activationType ?? DEFAULTS.activationType;
  const run = { paper, int8: activationType === 'int8', budgeted: isBudgeted(options) };
  return {
    target: narrowed(TARGETS[options.target ?? DEFAULTS.target], run),
    placement: paper ? 'paper' : 'fusion-aware',
    naive,
    effort: options.effort ?? DEFAULTS.effort,
    method: options.method ?? DEFAULTS.method,
    activations: options.activations ?? DEFAULTS.activations,
    activationType,
    perTensor: options.perTensor ?? false,
  };
}

async function calibrated(
  file: ModelFile,
  modern: Graph,
  [calib, evaluation]: [Data, Data?],
  { options, naive, job }: Run,
): Promise<Quantized> {
  const { name } = file;
  const settings = settingsOf(options, naive);
  const { minSqnr, minAgreement } = options;
  const budgeted = isBudgeted(options);
  const { fitted, judged } = divide(calib, evaluation, options.samples ?? DEFAULTS.samples, budgeted);
  const { feed } = await fitted.first();
  if (evaluation) await judged.data.first();

  const graph = await prepare({ name, original: file.graph, modern, target: settings.target, feed, job });
  const everything = place(graph, settings);
  if (!everything.layers.size) throw nothingToQuantize(name, graph);
  const refined = await refine(graph, everything, fitted, settings, job);

  const quickJudge = () => makeJudge(file.graph, judged.data.take(RANKING_SAMPLES));
  const { kept, ranking } = budgeted
    ? await searchBudget(
        name,
        refined,
        { ...settings, minSqnr, minAgreement },
        { full: await makeJudge(file.graph, judged.data), quick: await quickJudge() },
      )
    : { kept: [], ranking: undefined };
  const placement = place(refined.graph, { ...settings, only: ({ id }) => !kept.some((layer) => layer.id === id) });
  const [target, { preprocessing }] = [options.target ?? DEFAULTS.target, calib];
  const workInFloat = 100 * kept.reduce((total, { share }) => total + share, 0);
  const [conv, activation] = [...placement.fusible][0]?.map((id) => refined.graph.value(id).producer) ?? [];
  return {
    feed,
    judged,
    fusiblePairs: placement.fusible.size,
    example: conv && activation && { conv: conv.label, activation: activation.type },
    build(withExtraPairs) {
      const model = quantizedGraph(refined, withExtraPairs ? withNaivePairs(placement) : placement, settings);
      writeRecord(model, { target, preprocessing, inputs: options.inputs ?? {} });
      return model;
    },
    ranking: async () => ranking ?? sensitivities(refined, settings, await quickJudge()),
    summary: () => ({
      target,
      preprocessing,
      calibration: {
        samples: fitted.size,
        skipped: [...new Set([...calib.skipped, ...(evaluation?.skipped ?? [])])].sort(),
      },
      floatLayers: floatLayersOf(refined.graph, placement, kept),
      budget: budgeted
        ? {
            minSqnr: minSqnr ?? null,
            minAgreement: minAgreement ?? null,
            layersInFloat: kept.map((layer) => layer.name),
            workInFloat,
          }
        : null,
      warnings: job.warnings,
    }),
  };
}

interface Run {
  options: QuantizationOptions;
  /** Whether the naive placement will be asked for. */
  naive: boolean;
  job: Job;
}

/** read → prepare → calibrate → plan → refine. The data stays open while `finish` emits, verifies and writes. */
export async function withQuantized<T>(
  file: ModelFile,
  run: Run,
  finish: (quantized: Quantized) => Promise<T>,
): Promise<T> {
  const { options, job } = run;
  const modern = file.modernized();
  markExcluded(modern, options.exclude ?? [], options.excludeOp ?? []);
  admit(file.name, modern);
  const open = <R>(source: QuantizationOptions['calib'], limit: number, work: (data: Data) => Promise<R>): Promise<R> =>
    withData(source, modern, { options, limit, job }, work);
  const complete = async (...data: [Data, Data?]): Promise<T> => finish(await calibrated(file, modern, data, run));
  try {
    return await open(options.calib, options.samples ?? DEFAULTS.samples, (calib) =>
      options.eval
        ? open(options.eval, DEFAULTS.evalSamples, (evaluation) => complete(calib, evaluation))
        : complete(calib),
    );
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy = 'Check that every sample suits the model, or keep the node named in float with --exclude';
    throw new KenosisError(
      'verification-failed',
      `Quantizing ${file.name} failed in ONNX Runtime: ${error.message}. ${remedy}.`,
      error,
    );
  }
}
