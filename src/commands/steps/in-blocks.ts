import { DEFAULTS } from '../../api/choices.js';
import type { FloatLayer, ModelRecord } from '../../api/measures.js';
import type { QuantizeOptions } from '../../api/options.js';
import type { Preparation, QuantizeResult, RunSummary } from '../../api/results.js';
import { layerBitsOf } from '../../blocks/layer-bits.js';
import { matricesIn, matrixUses, weightsIn } from '../../blocks/uses.js';
import { hasRecord, writeRecord } from '../../data/record.js';
import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';
import { allNodes } from '../../measure/kernels/kernels.js';
import type { Model } from '../../model/read-folder.js';
import { scopesOf } from '../../onnx/bodies.js';
import { WITH_BLOCKS } from '../../onnx/raise-opset.js';
import type { ModelFile } from '../../onnx/read.js';
import { hasFourBits } from '../../onnx/tensors.js';
import { weightBytes } from '../../onnx/write.js';
import { storeLike } from '../../output/store.js';
import { storedWeightsOf } from '../../pipeline/stored-weights.js';
import { admitted } from '../../prepare/admit.js';
import type { Run } from '../../prepare/run.js';
import { count, percent } from '../../report/format.js';
import { liftConstants } from '../../rewrite/lift-constants.js';
import { KenosisError } from '../../support/errors.js';
import type { Job } from '../../support/job.js';
import { sum } from '../../support/math.js';
import { isLayer } from '../../targets/operators.js';
import { newerRuntimeFor } from '../../targets/runtime-versions.js';
import type { Settings } from '../../targets/settings.js';

/** What every model with weights in blocks needs, whether it generates text or not. */

/** At the opset that has blocks. */
export function admittedForBlocks(file: ModelFile, options: QuantizeOptions): Graph {
  const graph = admitted({ ...file, modernized: () => file.modernized(WITH_BLOCKS) }, options);
  liftConstants(graph);
  return graph;
}

/** Why four bits cannot serve these graphs, if they cannot. */
export function againstFourBits(graphs: readonly Graph[], { target }: Settings): string | undefined {
  if (target.blocks === 'untried')
    return 'this target has no kernel for them. Pass --target cpu or --target web, or --precision weights for eight bits';
  const weights = weightsIn(matricesIn(graphs));
  const all = sum(graphs.flatMap((graph) => graph.values()).map(({ constant }) => constant?.size ?? 0));
  if (2 * weights > all) return undefined;
  const share = percent((100 * weights) / (all || 1));
  return `they serve only the float32 matrices of MatMul, Gemm and Gather, which hold ${share} of its weights, and no Conv. Leave --precision out for eight bits, or pass --precision weights`;
}

export function refuseUnlessFourBitsServe(name: string, graphs: readonly Graph[], settings: Settings): void {
  const reason = againstFourBits(graphs, settings);
  if (reason) throw new KenosisError('unsupported-model', `${name} cannot have weights of four bits: ${reason}.`);
}

/** Whether the matrices alone, at a byte each, leave the size within reach. */
export function mayFitInEightBits(graphs: readonly Graph[], { precision, maxBytes = Infinity }: Settings): boolean {
  return precision !== 'int4' && weightsIn(matricesIn(graphs)) < maxBytes;
}

/** An encoder with pairs has its own already. */
export function giveRecords(
  graphs: readonly Graph[],
  options: QuantizeOptions,
  record: Partial<ModelRecord> = {},
): void {
  const target = options.target ?? DEFAULTS.target;
  for (const graph of graphs)
    if (!hasRecord(graph)) writeRecord(graph, { target, preprocessing: null, inputs: {}, ...record });
}

/** Gives each graph its record, and counts the bytes that would be written. That encodes them all. */
export function recordAndCount(
  source: Model,
  graphs: readonly Graph[],
  options: QuantizeOptions,
  record?: Partial<ModelRecord>,
): number {
  giveRecords(graphs, options, record);
  return storeLike(source, graphs, options).fields.output.bytes;
}

/** The layers that have weights, and did not get blocks. */
function floatLayersOf(fp32: readonly Graph[]): FloatLayer[] {
  return fp32
    .flatMap(scopesOf)
    .flatMap((scope) => {
      const blocked = new Set(matrixUses(scope).map(({ node }) => node));
      return scope.nodes().filter((node) => isLayer(node) && node.inputs[1]?.constant && !blocked.has(node));
    })
    .map(({ label, type, excluded }) => ({
      name: label,
      operator: type,
      reason: excluded ? 'excluded' : 'too small for blocks, or not a matrix',
    }));
}

/** Each DequantizeLinear of blocks that is left is a layer whose weights are turned back to float on every call. */
export function warnOfRestored(kernels: readonly Node[], job: Job): void {
  const left = kernels.filter((node) => node.type === 'DequantizeLinear' && node.number('block_size', 0)).length;
  if (left)
    job.warn(
      `ONNX Runtime restores ${count(left, 'layer')} to float on every call, which is slow. They may share weights, or the runtime may be too old.`,
    );
}

/** The fields of a result that tell how the weights are stored. */
export function storageOf(
  graphs: readonly Graph[],
  source: Graph,
): Pick<QuantizeResult, 'weights' | 'meanBits' | 'needs'> {
  const weights = storedWeightsOf(...graphs);
  const layers = layerBitsOf(...graphs);
  const castsFourBits = graphs
    .flatMap(allNodes)
    .some(({ type, inputs: [x] }) => type === 'Cast' && x?.constant && hasFourBits(x.constant));
  const needs = newerRuntimeFor(graphs[graphs.length - 1], source, castsFourBits);
  if (!layers.length) return { weights, needs };
  const meanBits = (8 * sum(graphs.map(weightBytes))) / (weights.int4 + weights.int8);
  // The large floats that blocks add are scales and loud channels. The layers left out are in `floatLayers`.
  return { weights: { ...weights, largeFloats: [] }, meanBits, needs };
}

export function summaryOfBlocks(
  fp32: readonly Graph[],
  samples: Preparation & Pick<RunSummary, 'calibration'>,
  options: QuantizeOptions,
  { settings, job }: Run,
): RunSummary {
  const { minSqnr = null, minAgreement = null } = options;
  return {
    target: options.target ?? DEFAULTS.target,
    precision: settings.precision,
    report: options.report ?? null,
    ...samples,
    floatLayers: floatLayersOf(fp32),
    floatRegions: [],
    budget: settings.budget ? { minSqnr, minAgreement, layersInFloat: [], workInFloat: 0 } : null,
    rewrites: [],
    seconds: job.seconds(),
    warnings: job.warnings,
  };
}
