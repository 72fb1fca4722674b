/**
 * Lists the ways to assign a quantization *scheme*, such as static int8 or group-wise int4, to each part of a model. A
 * *part* is one graph, such as an encoder. `SCHEMES` starts with the schemes that give the fastest models and ends with
 * those that give the smallest, and the assignments follow that order.
 */

import { KenosisError } from '../common/errors.js';
import { sum } from '../common/math.js';
import { countMatrixWeights, findModelMatrices } from '../passes/patterns/weight-matrices.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import { NPU_MIXED_PRECISION } from '../quantization/schemes/npu/mixed-precision.js';
import type { Scheme } from '../quantization/schemes/scheme.js';
import { SCHEMES } from '../quantization/schemes/schemes.js';

/** A scheme for each part of a model, grouped by scheme. */
export type SchemeAssignment = { scheme: Scheme; parts: ModelPart[] }[];

/**
 * Assigns `preferred` to every part that it applies to, and to each other part the first scheme that applies.
 * Returns undefined if no part gets `preferred`, if some part gets no scheme, or if some part's scheme comes after
 * `preferred` in `SCHEMES`. That last assignment is listed when the later scheme is the preferred one.
 */
function assignPreferring(preferred: Scheme, run: RunContext): SchemeAssignment | undefined {
  const schemeByPart = run.parts.map((part) => [preferred, ...SCHEMES].find((scheme) => scheme.appliesTo(part, run)));
  const usedSchemes = [...new Set(schemeByPart)].filter((scheme) => scheme !== undefined);
  const hasOnlyPreferredOrEarlier = schemeByPart.every(
    (scheme) => scheme && SCHEMES.indexOf(scheme) <= SCHEMES.indexOf(preferred),
  );
  if (!hasOnlyPreferredOrEarlier || !usedSchemes.includes(preferred)) return undefined;
  return usedSchemes.map((scheme) => ({
    scheme,
    parts: run.parts.filter((_, index) => schemeByPart[index] === scheme),
  }));
}

/** Whether two assignments use the same schemes, in the same order and on as many parts each. */
function haveSameSchemesAndPartCounts(a: SchemeAssignment, b: SchemeAssignment): boolean {
  const toKey = (assignment: SchemeAssignment): string =>
    String(assignment.map(({ scheme, parts }) => [scheme.name, parts.length]));
  return toKey(a) === toKey(b);
}

/**
 * Lists the assignments to try. The first is the default. Others follow only under a size limit or an accuracy target.
 *
 * @throws KenosisError `unsupported-model` if no scheme supports the model.
 */
export function listSchemeAssignments(run: RunContext): SchemeAssignment[] {
  const { accuracyTarget, maxBytes, target } = run.settings;
  // An NPU (Qualcomm's HTP, the `qnn` target) needs a Q/DQ pair on every tensor, which only one scheme writes.
  const schemes = target.qdqCoverage === 'all' ? [NPU_MIXED_PRECISION] : SCHEMES;
  const assignments: SchemeAssignment[] = [];
  let unsupportedMessage = '';
  for (const scheme of schemes) {
    // A scheme with under 8 bits per weight can help to meet a size limit, but never an accuracy target.
    const isUnderEightBits = scheme.minBytesPerWeight < 1;
    const isUsefulAlternative = maxBytes !== undefined || (accuracyTarget && !isUnderEightBits);
    if (assignments.length && !isUsefulAlternative) break;
    const assignment = assignPreferring(scheme, run);
    if (!assignment || assignments.some((other) => haveSameSchemesAndPartCounts(other, assignment))) continue;
    const [reason] = assignment.flatMap((group) => group.scheme.findUnsupportedReason?.(group.parts, run) ?? []);
    if (reason) unsupportedMessage = `${run.model.name} cannot have ${scheme.name}: ${reason}.`;
    else assignments.push(assignment);
  }
  if (!assignments.length) throw new KenosisError('unsupported-model', unsupportedMessage);
  return assignments;
}

/** Returns a lower bound on a model's size under an assignment: the bytes of its quantized weight matrices alone. */
function estimateMinBytes(assignment: SchemeAssignment): number {
  const bytesByScheme = assignment.map(({ scheme, parts }) => {
    const matrices = findModelMatrices(parts.map((part) => part.createWorkingGraph()));
    return scheme.minBytesPerWeight * countMatrixWeights(matrices);
  });
  return sum(bytesByScheme);
}

/** Keeps the assignments whose lower bound on size is under `maxBytes`, or else those with the smallest bound. */
export function filterBySizeLimit(assignments: readonly SchemeAssignment[], maxBytes: number): SchemeAssignment[] {
  const minBytes = assignments.map(estimateMinBytes);
  const smallest = Math.min(...minBytes);
  return assignments.filter((_, index) => minBytes[index] < maxBytes || minBytes[index] === smallest);
}
