import type { QuantizeOptions } from '../../api/options.js';
import type { QuantizeResult } from '../../api/results.js';
import { layerBitsOf } from '../../blocks/layer-bits.js';
import { matricesIn, weightsIn } from '../../blocks/uses.js';
import { chooseBlocks } from '../../formats/eight-bit-blocks.js';
import { inFewerBits } from '../../formats/four-bit-blocks.js';
import { FOR_GENERATORS, rewritesIn } from '../../formats/rewrites.js';
import { generatingWorkload } from '../../generation/workload.js';
import type { Graph } from '../../graph/graph.js';
import { Baseline } from '../../measure/fidelity/baseline.js';
import { kernelNodesOf, kernelsIn } from '../../measure/kernels/kernels.js';
import type { Model } from '../../model/read-folder.js';
import type { ModelFile } from '../../onnx/read.js';
import { weightBytes } from '../../onnx/write.js';
import { storeLike } from '../../output/store.js';
import { checksOf } from '../../pipeline/checks.js';
import type { Made } from '../../pipeline/search.js';
import { withPairs } from '../../pipeline/search.js';
import { refuseUnmet, verify } from '../../pipeline/verify.js';
import { nothingToQuantize } from '../../prepare/admit.js';
import { earnedFigures, warnOfMadeUp } from '../../prepare/blind-spots.js';
import type { Run } from '../../prepare/run.js';
import { conventionsOf } from '../../protocols/generate/conventions.js';
import type { Graphs } from '../../protocols/generate/generate.js';
import { compareGenerators, continuationsOf, withGenerators, withGraphs } from '../../protocols/generate/generate.js';
import type { Conventions } from '../../protocols/generate/generator.js';
import { generationPage } from '../../report/generation.js';
import { isWanted } from '../../rewrite/apply.js';
import { runPass } from '../../rewrite/pass.js';
import {
  admittedForBlocks,
  giveRecords,
  mayFitInEightBits,
  recordAndCount,
  refuseUnlessFourBitsServe,
  storageOf,
  summaryOfBlocks,
  warnOfRestored,
} from '../steps/in-blocks.js';
import type { Prompting } from './prompting.js';
import { PROMPTS, promptingOf } from './prompting.js';
import { graphsOf, listenerOf } from './prompts.js';
import { timeUse } from './time-use.js';

/** What the parts of a model are quantized from. */
interface Start {
  source: Model;
  fp32: Graphs;
  prompting: Prompting;
  conventions: Conventions;
  options: QuantizeOptions;
}

/** Four bits, their scales, and room for the steps before the layers. */
const LEAST_BYTES_A_WEIGHT = 0.65;

/**
 * An encoder of sound reads many rows at once. So it is bound by arithmetic, and gets pairs like any other model. Most of
 * those rows are padding, and four bits that are fitted to them ruin the few that hold speech.
 */
function encoderWithPairs(file: ModelFile, options: QuantizeOptions, run: Run): Promise<Made> {
  const settings = { ...run.settings, task: 'none' as const, budget: undefined };
  const baseline = new Baseline({ graph: file.graph, task: 'none' });
  return withPairs(
    { ...options, samples: options.samples ?? PROMPTS.calibrating, eval: undefined },
    { ...run, file, settings, baseline },
  );
}

/** In eight bits, unless the user asks for four or the size needs them. */
async function quantizeParts(
  { source, fp32, prompting, conventions, options }: Start,
  run: Run,
): Promise<{ graphs: Graph[]; encoder?: Made }> {
  const { settings, job } = run;
  const { maxBytes } = settings;
  const originals = fp32.map(({ graph }) => graph);
  const bytesOf = (graphs: readonly Graph[]): number => recordAndCount(source, graphs, options);
  if (settings.precision === 'int4') refuseUnlessFourBitsServe(source.name, originals, settings);
  const listener = options.calib ? listenerOf(source) : undefined;
  const paired = listener && (await encoderWithPairs(listener, options, run));
  const room = (maxBytes ?? Infinity) - LEAST_BYTES_A_WEIGHT * weightsIn(matricesIn(originals.slice(1)));
  const encoder = paired && weightBytes(paired.model) < room ? paired : undefined;
  if (mayFitInEightBits(originals, settings)) {
    const graphs = await chooseBlocks(fp32, {
      prompts: prompting.prompts,
      target: settings.target,
      conventions,
      suffices: (tally) => checksOf(tally.summary(), options).every(({ passed }) => passed),
      fits: maxBytes === undefined ? undefined : (built) => bytesOf(built) <= maxBytes,
      encoder: encoder?.model,
      job,
    });
    if (graphs) return { graphs, encoder };
  }
  refuseUnlessFourBitsServe(source.name, originals, settings);
  const workload = options.calib
    ? generatingWorkload(fp32, { ...prompting, prompts: prompting.many, conventions, job })
    : undefined;
  return {
    graphs: await inFewerBits(originals, {
      ...settings,
      name: source.name,
      workload,
      encoder: encoder?.model,
      bytesOf,
      job,
    }),
    encoder,
  };
}

/** Quantizes every part of a model that generates text, and judges them together. */
export async function quantizeGenerator(source: Model, options: QuantizeOptions, run: Run): Promise<QuantizeResult> {
  const { job } = run;
  job.enter('prepare');
  const fp32 = source.parts.map(({ role, file }) => ({ role, graph: admittedForBlocks(file, options) }));
  const { graph: main } = fp32[fp32.length - 1];
  if (!matricesIn([main]).length) throw nothingToQuantize(source.name, main);
  for (const rewrite of FOR_GENERATORS.filter((own) => isWanted(own, run.settings)))
    for (const { graph } of fp32) await runPass(graph, rewrite, run.settings, job);
  const conventions = conventionsOf(source, options);
  const prompting = await promptingOf(source, options, run);
  const { graphs, encoder } = await quantizeParts({ source, fp32, prompting, conventions, options }, run);
  giveRecords(graphs, options);

  job.enter('check');
  const { prompts, judges, on, decode, preparation } = prompting;
  const both = [graphsOf(source), withGraphs(fp32, graphs)];
  const timed = await withGenerators(both, { ...conventions, threads: 1 }, (pair) => timeUse(pair, prompts, job));
  const { tally, continuations } = await withGenerators(both, conventions, async (pair) => ({
    tally: await compareGenerators(pair, fp32, judges, decode, job),
    continuations: options.report ? await continuationsOf(pair, prompting.shown, decode, job) : [],
  }));
  const unearned = options.calib ? undefined : warnOfMadeUp(source.main, job);
  const stored = storeLike(source, graphs, options);
  if (!unearned) {
    refuseUnmet(source.name, tally, options, stored.fields.output.bytes);
    verify(tally, run);
  }
  const nodes = await kernelNodesOf(...graphs);
  const kernels = kernelsIn(nodes);
  warnOfRestored(nodes, job);

  const storage = storageOf(graphs, source.main.graph);
  const calibration = prompting.calibration(storage.weights.int4 > 0);
  const summary = summaryOfBlocks(
    fp32.slice(encoder ? 1 : 0).map(({ graph }) => graph),
    { ...preparation, calibration },
    options,
    run,
  );
  const { floatLayers = [], floatRegions = [] } = encoder?.summary() ?? {};
  const blockSize = Math.max(...layerBitsOf(...graphs).map((layer) => layer.blockSize ?? 0));
  const result: QuantizeResult = {
    ...stored.fields,
    ...storage,
    kernels,
    fidelity: { on, ...earnedFigures(tally, unearned, job) },
    speed: { ...timed.speed, slowerBecause: kernels.integerMatMuls ? timed.speed.slowerBecause : null },
    ...(timed.realTime && { realTime: timed.realTime }),
    generation: { blockSize, prompt: timed.prompt, continuations },
    ...summary,
    floatLayers: [...floatLayers, ...summary.floatLayers],
    floatRegions,
    rewrites: rewritesIn(...graphs),
  };
  job.enter('write');
  await stored.write(
    options.report ? generationPage(result, result.source, result.output, timed.speeds, continuations) : undefined,
    job,
  );
  return { ...result, seconds: job.finish() };
}
