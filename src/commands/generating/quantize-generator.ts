import { DEFAULTS } from '../../api/choices.js';
import type { FloatLayer, Kernels } from '../../api/measures.js';
import type { DataSource, QuantizeOptions } from '../../api/options.js';
import type { QuantizeResult } from '../../api/results.js';
import { matrixUses } from '../../blocks/uses.js';
import { divide } from '../../data/divide.js';
import { writeRecord } from '../../data/record.js';
import { chooseBlocks } from '../../generation/choose-blocks.js';
import type { Graphs, Prompt } from '../../generation/judge.js';
import {
  compareGenerators,
  continuationsOf,
  TIMED_TOKENS,
  timeGenerators,
  withGenerators,
} from '../../generation/judge.js';
import type { Tally } from '../../measure/fidelity/tally.js';
import { kernelsOf } from '../../measure/kernels/kernels.js';
import { LEVEL } from '../../measure/speed/latency.js';
import { scopesOf } from '../../onnx/bodies.js';
import { WITH_BLOCKS } from '../../onnx/raise-opset.js';
import { count } from '../../report/format.js';
import { generationPage } from '../../report/generation.js';
import { describeCheck } from '../../report/tables.js';
import { liftConstants } from '../../rewrite/lift-constants.js';
import { KenosisError, required } from '../../support/errors.js';
import type { Job } from '../../support/job.js';
import { isLayer } from '../../targets/operators.js';
import { newerRuntimeFor } from '../../targets/runtime-versions.js';
import type { Model } from '../folders/read-folder.js';
import { storeLike } from '../folders/store.js';
import { checksOf } from '../results/checks.js';
import { storedWeightsOf } from '../results/stored-weights.js';
import { admitted, nothingToQuantize } from '../steps/admit.js';
import type { Run } from '../steps/run.js';
import { verify } from '../steps/verify.js';
import { conventionsOf, graphsOf, openPrompts, promptsIn, withLongest } from './prompts.js';

/** Each prompt gives every layer a row for each of its tokens, and an answer for each. */
const PROMPTS = { calibrating: 24, judging: { default: 32, fast: 8 } };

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

/** Each DequantizeLinear that is left is a layer whose weights are turned back to float on every call. */
function warnOfRestored({ operators }: Kernels, job: Job): void {
  const left = operators.DequantizeLinear;
  if (left)
    job.warn(
      `ONNX Runtime restores ${count(left, 'layer')} to float on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

function timedPrompt(prompts: readonly Prompt[]): number[] {
  const longest = Math.max(...prompts.map(({ tokens }) => tokens.length));
  return prompts.flatMap(({ tokens }) => tokens).slice(0, Math.min(TIMED_TOKENS, longest));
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
  const { settings, scratch, job } = run;
  job.enter('prepare');
  const fp32 = admittedParts(source, options);
  const conventions = conventionsOf(source, options);
  const limit = options.samples ?? PROMPTS.calibrating;
  const calib = await openPrompts(options.calib, source, { options, limit, job }, scratch);
  const evaluation = options.eval
    ? await openPrompts(options.eval, source, { options, limit: DEFAULTS.evalSamples, job }, scratch)
    : undefined;
  const { fitted, judged } = divide(calib, evaluation, limit, settings.budget !== undefined);
  const prompts = await promptsIn(withLongest(fitted, calib), calib);
  const judging = evaluation ? judged.data : withLongest(judged.data.take(PROMPTS.judging[settings.effort]), calib);
  const judges = await promptsIn(judging, calib);

  const suffices = (tally: Tally): boolean => checksOf(tally.summary(), options).every(({ passed }) => passed);
  const { model, blockSize } = await chooseBlocks(fp32, { prompts, conventions, suffices, job });
  const target = options.target ?? DEFAULTS.target;
  const graphs = model.map(({ graph }) => graph);
  for (const graph of graphs) writeRecord(graph, { target, preprocessing: null, inputs: {} });

  job.enter('check');
  const both = [graphsOf(source), model];
  const { tally, speeds, continuations } = await withGenerators(both, { ...conventions, threads: 1 }, async (pair) => ({
    speeds: await timeGenerators(pair, timedPrompt(prompts), job),
    tally: await compareGenerators(pair, model, judges, job),
    continuations: options.report ? await continuationsOf(pair, judges, required(calib.decode, 'decoder'), job) : [],
  }));
  refuseUnmet(source.name, tally, options);
  verify(tally, run);
  const kernels = await kernelsOf(...graphs);
  warnOfRestored(kernels, job);

  const [before, after] = speeds;
  const timesOf = (call: 'token' | 'prompt'): Record<'fp32Ms' | 'int8Ms' | 'speedup', number> => {
    const { speedup } = after[call];
    return { fp32Ms: before[call].medianMs, int8Ms: before[call].medianMs / speedup, speedup };
  };
  const stored = storeLike(source, graphs, options);
  const result: QuantizeResult = {
    ...stored.fields,
    // The large floats that blocks add are scales and loud channels. The layers left out are in `floatLayers`.
    weights: { ...storedWeightsOf(...graphs), largeFloats: [] },
    needs: newerRuntimeFor(graphs[graphs.length - 1], source.main.graph),
    kernels,
    fidelity: { on: judged.on, ...tally.summary() },
    speed: {
      ...timesOf('token'),
      noisy: after.token.noisy,
      slowerBecause:
        after.token.speedup < LEVEL ? 'its weights fit the cache in FP32 too, so blocks save no time' : null,
    },
    generation: { blockSize, prompt: { tokens: after.promptTokens, ...timesOf('prompt') }, continuations },
    target,
    precision: settings.precision,
    report: options.report ?? null,
    ...calib.preparation,
    calibration: { samples: fitted.size, skipped: [] },
    floatLayers: floatLayersOf(fp32),
    floatRegions: [],
    budget: settings.budget
      ? {
          minSqnr: options.minSqnr ?? null,
          minAgreement: options.minAgreement ?? null,
          layersInFloat: [],
          workInFloat: 0,
        }
      : null,
    rewrites: [],
    seconds: job.seconds(),
    warnings: job.warnings,
  };
  job.enter('write');
  await stored.write(
    options.report ? generationPage(result, result.source, result.output, speeds, continuations) : undefined,
    job,
  );
  return { ...result, seconds: job.finish() };
}
