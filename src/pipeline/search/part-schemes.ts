/**
 * Looks up the schemes of each *part* (one graph of a model) in the table of schemes, and lists the rows that are tried
 * after that one if it cannot meet an accuracy target or a size limit.
 */

import { explainRuntimeTooOld } from '../../backends/targets/runtime-versions.js';
import type { Choice } from '../../common/api/choices.js';
import { KenosisError } from '../../common/errors.js';
import { formatPercent } from '../../common/format.js';
import { sum } from '../../common/math.js';
import { isQatFile } from '../../ir/detect-qat.js';
import type { Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { countMatrixWeights, findMatrixUses, listDistinctMatrices } from '../../passes/patterns/weight-matrices.js';
import type { ModelPart, RunContext } from '../../quantization/prepare/run-context.js';
import { INT4_DEFAULTS } from '../../quantization/schemes/defaults.js';
import { getScheme } from '../../quantization/schemes/registry.js';
import type { Scheme } from '../../quantization/schemes/scheme.js';
import { isStatic } from '../../quantization/schemes/scheme.js';
import { listAllowedSchemes } from '../../quantization/schemes/scheme-table.js';
import { W4_GROUP } from '../../quantization/schemes/w4-group.js';
import { W8 } from '../../quantization/schemes/w8.js';
import { W8A8_DYNAMIC } from '../../quantization/schemes/w8a8-dynamic.js';

/** The allowed schemes of each part, in order. Each list starts with the part's leading scheme. */
export type SchemesByPart = readonly (readonly Scheme[])[];

/** The operators that read a weight matrix, either directly or on its way to a MatMul. */
const MATRIX_READING_OPS = /^(MatMul|Gemm|Einsum|Gather|Slice|Split|Transpose|Identity|Cast)$/;

/**
 * Returns the share of these parts' weights, 0 to 1, that a matrix scheme could quantize. It is an estimate from before
 * the rewrites, so it also counts tensors that matrices are sliced from, and those that subgraphs read.
 */
function computeMatrixWeightShare(parts: readonly ModelPart[]): number {
  const constants = parts.flatMap((part) => part.createWorkingGraph().values()).filter(({ constant }) => constant);
  const isMatrix = ({ constant, consumers }: Value): boolean =>
    Boolean(constant?.type?.startsWith('float')) &&
    (constant?.size ?? 0) >= LARGE_CONSTANT_ELEMENTS &&
    [...consumers].some((node) => node.mayHaveSubgraphs || MATRIX_READING_OPS.test(node.typeUnlessExcluded));
  const countElements = (values: readonly Value[]): number => sum(values.map(({ constant }) => constant?.size ?? 0));
  return countElements(constants.filter(isMatrix)) / (countElements(constants) || 1);
}

const isMostlyMatrices = (...parts: ModelPart[]): boolean =>
  computeMatrixWeightShare(parts) > INT4_DEFAULTS.minMatrixShare;

const isWeightOnly = ({ quantizesActivations }: Scheme): boolean => !quantizesActivations;

/** Returns a part's row of the table, less the schemes that its samples or the user's flags rule out. */
function lookUpSchemes(part: ModelPart, precision: Choice<'precision'>, { settings, sources }: RunContext): Scheme[] {
  const schemes = listAllowedSchemes(settings.target, precision, part.isGenerative ? 'generative' : 'singlePass');
  if (isWeightOnly(schemes[0])) return schemes;
  // Trained scales need no samples.
  if (isQatFile(part.file)) return schemes.filter((scheme) => scheme !== W8A8_DYNAMIC || part.isGenerative);
  if (sources.isSynthetic) return schemes.filter(isWeightOnly);
  // Only the sensitivity analysis can tell where dynamic quantization beats static. A user who sets an option of static
  // quantization has asked for that scheme.
  const isStaticOnly = isStatic(schemes[0]) && (settings.effort === 'fast' || settings.hasStaticOptions);
  return isStaticOnly ? schemes.filter((scheme) => scheme !== W8A8_DYNAMIC) : schemes;
}

/**
 * Returns the schemes of each part under 4-bit weights. Two kinds of part keep 8 bits:
 * - One that is mostly Convs, such as a VAE, while another part is mostly matrices.
 * - One whose input is mostly padding, such as Whisper's encoder, since GPTQ would fit the padding and not the signal.
 *
 * @param includesPaddedParts Whether the second kind gets 4 bits anyway, as the last resort for a size limit.
 */
function lookUpInt4Schemes(run: RunContext, includesPaddedParts = false): SchemesByPart {
  const { parts } = run;
  return parts.map((part) => {
    const isConvolutional =
      parts.length > 1 &&
      !part.isGenerative &&
      !isMostlyMatrices(part) &&
      parts.some((other) => isMostlyMatrices(other));
    if (isConvolutional) return lookUpSchemes(part, 'weights', run);
    return lookUpSchemes(part, part.isMostlyPadding && !includesPaddedParts ? 'int8' : 'int4', run);
  });
}

/** Returns why the model cannot have these schemes, as the end of a sentence that begins "It cannot have", or undefined. */
function findProblem(schemesByPart: SchemesByPart, { parts, settings }: RunContext): string | undefined {
  const int4Parts = parts.filter((_, index) => schemesByPart[index][0] === W4_GROUP);
  if (int4Parts.length && !isMostlyMatrices(...int4Parts)) {
    const share = formatPercent(100 * computeMatrixWeightShare(int4Parts));
    return `${W4_GROUP.description}: they apply only to the matrices of MatMul, Gemm and Gather, which hold ${share} of its weights, and to no Conv. Leave --precision out for 8 bits, or pass --precision weights`;
  }
  for (const [leading] of schemesByPart) {
    const feature = leading.getRuntimeFeature?.(false, settings.target);
    const reason = feature && explainRuntimeTooOld(settings, feature);
    if (reason) return `${leading.description}: ${reason}`;
  }
  return undefined;
}

/** Returns why the target cannot serve the user's `--precision` for this model at all, in the form of `findProblem`. */
function findTargetProblem({ parts, settings: { target, precision }, sources }: RunContext): string | undefined {
  if (target.qdqCoverage === 'all') {
    if (parts.some(({ isGenerative }) => isGenerative))
      return 'NPU quantization: an NPU needs fixed sizes, and the KV cache of a model that generates text grows with each token. Use another --target';
    if (sources.isSynthetic || !['auto', 'int8'].includes(precision))
      return 'NPU quantization: an NPU supports only calibrated static quantization. Pass --calib, and leave --precision out';
  }
  if (precision === 'int4' && !W4_GROUP.runsOn(target))
    return `${W4_GROUP.description}: this target has no kernel for them. Pass --target cpu or --target web, or --precision weights for 8 bits`;
  return undefined;
}

/** Lists the rows that are slower than `first`, but smaller or more accurate, from the fastest to the smallest. */
function listAlternatives(first: SchemesByPart, run: RunContext): SchemesByPart[] {
  const { precision, maxBytes, target } = run.settings;
  const dropActivationSchemes = (isAffected: (part: ModelPart) => unknown): SchemesByPart =>
    first.map((schemes, index) =>
      isAffected(run.parts[index]) && !isWeightOnly(schemes[0]) ? schemes.filter(isWeightOnly) : schemes,
    );
  const alternatives: SchemesByPart[] = [];
  if (precision === 'auto' || precision === 'int8')
    alternatives.push(dropActivationSchemes((part) => part.isGenerative));
  if (precision === 'auto' && W8.runsOn(target)) alternatives.push(dropActivationSchemes(() => true));
  // Fewer than 8 bits can help to meet a size limit, but never an accuracy target.
  if (maxBytes !== undefined && ['auto', 'int4'].includes(precision) && W4_GROUP.runsOn(target))
    alternatives.push(lookUpInt4Schemes(run), lookUpInt4Schemes(run, true));
  return alternatives;
}

/** Returns a lower bound on a model's size under these schemes: the bytes of its weight matrices alone. */
function estimateMinBytes(schemesByPart: SchemesByPart, { parts }: RunContext): number {
  const bytesByPart = parts.map((part, index) => {
    const unpinnedUses = listScopes(part.createWorkingGraph())
      .flatMap(findMatrixUses)
      .filter(({ node }) => !node.layer?.config);
    return schemesByPart[index][0].bytesPerWeight * countMatrixWeights(listDistinctMatrices(unpinnedUses));
  });
  return sum(bytesByPart);
}

/**
 * Lists the schemes to try, in order. The first are those that the user's options or saved plan ask for. Others follow only
 * under a size limit or an accuracy target.
 *
 * @throws KenosisError `unsupported-model` if none suits the model.
 */
export function listSchemesToTry(run: RunContext): { schemesByPart: SchemesByPart; isFirst: boolean }[] {
  const { precision, accuracyTarget, maxBytes } = run.settings;
  const createError = (problem: string | undefined): KenosisError =>
    new KenosisError('unsupported-model', `${run.model.name} cannot have ${problem}.`);
  const targetProblem = findTargetProblem(run);
  if (targetProblem) throw createError(targetProblem);

  const saved = run.savedGraphs?.map(({ schemes }) => schemes.map((scheme) => getScheme({ scheme })));
  const first =
    saved ??
    (precision === 'int4' ? lookUpInt4Schemes(run) : run.parts.map((part) => lookUpSchemes(part, precision, run)));
  const hasLimit = accuracyTarget !== undefined || maxBytes !== undefined;
  const all = [first, ...(hasLimit && !saved ? listAlternatives(first, run) : [])];
  const keys = all.map((schemesByPart) => String(schemesByPart.map(([leading]) => leading.name)));
  const usable = all.filter(
    (schemesByPart, index) => keys.indexOf(keys[index]) === index && !findProblem(schemesByPart, run),
  );
  if (!usable.length) throw createError(findProblem(first, run));

  const minBytes = usable.map((schemesByPart) => (maxBytes === undefined ? 0 : estimateMinBytes(schemesByPart, run)));
  // If none can fit, the smallest are built anyway, so that the error can say what size is possible.
  const mayFit = (index: number): boolean =>
    minBytes[index] < (maxBytes ?? Infinity) || minBytes[index] === Math.min(...minBytes);
  return usable.flatMap((schemesByPart, index) => (mayFit(index) ? [{ schemesByPart, isFirst: index === 0 }] : []));
}
