import { DEFAULTS } from '../../api/choices.js';
import type { FloatLayer, MeasuredOn } from '../../api/measures.js';
import type { DataSource, QuantizeOptions } from '../../api/options.js';
import type { Preparation, QuantizeResult, RunSummary } from '../../api/results.js';
import { matrixUses } from '../../blocks/uses.js';
import { divide } from '../../data/divide.js';
import { writeRecord } from '../../data/record.js';
import { chooseBlocks } from '../../generation/choose-blocks.js';
import type { Prompt } from '../../generation/generator.js';
import type { Decode, Graphs } from '../../generation/judge.js';
import { compareGenerators, continuationsOf, withGenerators } from '../../generation/judge.js';
import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';
import { Baseline } from '../../measure/fidelity/baseline.js';
import type { Tally } from '../../measure/fidelity/tally.js';
import { kernelNodesOf, kernelsIn } from '../../measure/kernels/kernels.js';
import { scopesOf } from '../../onnx/bodies.js';
import { WITH_BLOCKS } from '../../onnx/raise-opset.js';
import type { ModelFile } from '../../onnx/read.js';
import { count } from '../../report/format.js';
import { generationPage } from '../../report/generation.js';
import { describeCheck } from '../../report/tables.js';
import { liftConstants } from '../../rewrite/lift-constants.js';
import { KenosisError } from '../../support/errors.js';
import type { Job } from '../../support/job.js';
import { isLayer } from '../../targets/operators.js';
import { newerRuntimeFor } from '../../targets/runtime-versions.js';
import type { Model } from '../folders/read-folder.js';
import { storeLike } from '../folders/store.js';
import { checksOf } from '../results/checks.js';
import { storedWeightsOf } from '../results/stored-weights.js';
import { summaryOf } from '../results/summary.js';
import { admitted, nothingToQuantize } from '../steps/admit.js';
import { emitModel, runPipeline } from '../steps/pipeline.js';
import type { Run } from '../steps/run.js';
import { verify } from '../steps/verify.js';
import { conventionsOf } from './conventions.js';
import { decoderFor, graphsOf, listenerOf, openPrompts, promptsIn, withLongest } from './prompts.js';
import { timeUse } from './time-use.js';

/** Each prompt gives every layer a row for each of its tokens, and an answer for each. */
const PROMPTS = { calibrating: 24, judging: { default: 32, fast: 8 } };

/** The prompts of a run. */
export interface Prompting {
  prompts: Prompt[];
  judges: Prompt[];
  on: MeasuredOn;
  decode: Decode;
  preparation: Preparation;
  calibration: RunSummary['calibration'];
}

/** Recordings all judge, since they have few words each. */
async function promptingOf(
  source: Model,
  options: QuantizeOptions & { calib: DataSource },
  { settings, scratch, job }: Run,
): Promise<Prompting> {
  const limit = options.samples ?? PROMPTS.calibrating;
  const calib = await openPrompts(options.calib, source, { options, limit, job }, scratch);
  const evaluation = options.eval
    ? await openPrompts(options.eval, source, { options, limit: DEFAULTS.evalSamples, job }, scratch)
    : undefined;
  const { fitted, judged } = divide(calib, evaluation, limit, settings.budget !== undefined);
  const judging = evaluation ? judged.data : withLongest(judged.data.take(PROMPTS.judging[settings.effort]), calib);
  return {
    prompts: await promptsIn(withLongest(fitted, calib), calib),
    judges: await promptsIn(judging, calib),
    on: judged.on,
    decode: await decoderFor(source, calib, options),
    preparation: calib.preparation,
    calibration: {
      samples: fitted.size,
      skipped: [...new Set([...calib.skipped, ...(evaluation?.skipped ?? [])])].sort(),
    },
  };
}

/** An encoder of sound reads many rows at once. So it is bound by arithmetic, and gets pairs like any other model. */
async function withPairs(
  file: ModelFile,
  options: QuantizeOptions,
  run: Run,
): Promise<{ graph: Graph; summary: RunSummary }> {
  const own = { ...options, samples: options.samples ?? PROMPTS.calibrating, eval: undefined };
  const settings = { ...run.settings, task: 'none' as const, budget: undefined };
  const ownRun = { ...run, file, settings, baseline: new Baseline({ graph: file.graph, task: 'none' }) };
  const quantization = await runPipeline(own, ownRun);
  const graph = await emitModel(quantization, own, ownRun);
  return { graph, summary: summaryOf(quantization, graph, own, ownRun) };
}

function admittedParts({ name, parts }: Model, options: QuantizeOptions): Graphs {
  const graphs = parts.map(({ role, file }) => {
    const graph = admitted({ ...file, modernized: () => file.modernized(WITH_BLOCKS) }, options);
    liftConstants(graph);
    return { role, graph };
  });
  const { graph } = graphs[graphs.length - 1];
  if (!scopesOf(graph).some((scope) => matrixUses(scope).length)) throw nothingToQuantize(name, graph);
  return graphs;
}

/** The layers that have weights, and did not get blocks. */
function floatLayersOf(fp32: Graphs): FloatLayer[] {
  return fp32
    .flatMap(({ graph }) => scopesOf(graph))
    .flatMap((scope) => {
      const inBlocks = new Set(matrixUses(scope).map(({ node }) => node));
      return scope.nodes().filter((node) => isLayer(node) && node.inputs[1]?.constant && !inBlocks.has(node));
    })
    .map(({ label, type, excluded }) => ({
      name: label,
      operator: type,
      reason: excluded ? 'excluded' : 'too small for blocks, or not a matrix',
    }));
}

/** Each DequantizeLinear of blocks that is left is a layer whose weights are turned back to float on every call. */
function warnOfRestored(kernels: readonly Node[], job: Job): void {
  const left = kernels.filter((node) => node.type === 'DequantizeLinear' && node.number('block_size', 0)).length;
  if (left)
    job.warn(
      `ONNX Runtime restores ${count(left, 'layer')} to float on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

function refuseUnmet(name: string, tally: Tally, options: QuantizeOptions): void {
  const unmet = checksOf(tally.summary(), options).find(({ passed }) => !passed);
  if (!unmet) return;
  const problem = `${name} misses the budget even in the smallest blocks: ${describeCheck(unmet)}`;
  throw new KenosisError('budget-not-met', `${problem}. Lower it, or keep some layers in float with --exclude.`);
}

/** Quantizes every part of a model that generates text, and judges them together. */
export async function quantizeGenerator(
  source: Model,
  options: QuantizeOptions & { calib: DataSource },
  run: Run,
): Promise<QuantizeResult> {
  const { settings, job } = run;
  job.enter('prepare');
  const fp32 = admittedParts(source, options);
  const conventions = conventionsOf(source, options);
  const { prompts, judges, on, decode, preparation, calibration } = await promptingOf(source, options, run);
  const listener = listenerOf(source);
  const paired = listener && (await withPairs(listener, options, run));
  const suffices = (tally: Tally): boolean => checksOf(tally.summary(), options).every(({ passed }) => passed);
  const { model, blockSize } = await chooseBlocks(fp32, {
    prompts,
    conventions,
    suffices,
    encoder: paired?.graph,
    job,
  });
  const target = options.target ?? DEFAULTS.target;
  const graphs = model.map(({ graph }) => graph);
  for (const graph of graphs) writeRecord(graph, { target, preprocessing: null, inputs: {} });

  job.enter('check');
  const both = [graphsOf(source), model];
  const timed = await withGenerators(both, { ...conventions, threads: 1 }, (pair) => timeUse(pair, prompts, job));
  const { tally, continuations } = await withGenerators(both, conventions, async (pair) => ({
    tally: await compareGenerators(pair, model, judges, decode, job),
    continuations: options.report ? await continuationsOf(pair, judges, decode, job) : [],
  }));
  refuseUnmet(source.name, tally, options);
  verify(tally, run);
  const nodes = await kernelNodesOf(...graphs);
  warnOfRestored(nodes, job);

  const stored = storeLike(source, graphs, options);
  const result: QuantizeResult = {
    ...stored.fields,
    // The large floats that blocks add are scales and loud channels. The layers left out are in `floatLayers`.
    weights: { ...storedWeightsOf(...graphs), largeFloats: [] },
    needs: newerRuntimeFor(graphs[graphs.length - 1], source.main.graph),
    kernels: kernelsIn(nodes),
    fidelity: { on, ...tally.summary() },
    speed: timed.speed,
    ...(timed.realTime && { realTime: timed.realTime }),
    generation: { blockSize, prompt: timed.prompt, continuations },
    target,
    precision: settings.precision,
    report: options.report ?? null,
    ...preparation,
    calibration,
    floatLayers: [...(paired?.summary.floatLayers ?? []), ...floatLayersOf(paired ? fp32.slice(1) : fp32)],
    floatRegions: paired?.summary.floatRegions ?? [],
    budget: settings.budget
      ? {
          minSqnr: options.minSqnr ?? null,
          minAgreement: options.minAgreement ?? null,
          layersInFloat: [],
          workInFloat: 0,
        }
      : null,
    rewrites: paired?.summary.rewrites ?? [],
    seconds: job.seconds(),
    warnings: job.warnings,
  };
  job.enter('write');
  await stored.write(
    options.report ? generationPage(result, result.source, result.output, timed.speeds, continuations) : undefined,
    job,
  );
  return { ...result, seconds: job.finish() };
}
