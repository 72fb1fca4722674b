import { KenosisError } from '../common/errors.js';
import { sum } from '../common/math.js';
import { countMatrixWeights, findModelMatrices } from '../passes/patterns/weight-matrices.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import { NPU_MIXED_PRECISION } from '../quantization/schemes/npu/mixed-precision.js';
import type { Scheme } from '../quantization/schemes/scheme.js';
import { SCHEMES } from '../quantization/schemes/schemes.js';

/** A scheme for each part of a model. */
export type SchemeAssignment = { scheme: Scheme; parts: ModelPart[] }[];

/** The parts that `wanted` takes get it, and each other part gets the first scheme that takes it. */
function lineupAround(wanted: Scheme, run: RunContext): SchemeAssignment | undefined {
  const formats = run.parts.map((part) => [wanted, ...SCHEMES].find((scheme) => scheme.appliesTo(part, run)));
  const used = [...new Set(formats)].filter((scheme) => scheme !== undefined);
  // A later scheme is no stand-in for an earlier one.
  const isWhole = formats.every((scheme) => scheme && SCHEMES.indexOf(scheme) <= SCHEMES.indexOf(wanted));
  if (!isWhole || !used.includes(wanted)) return undefined;
  return used.map((scheme) => ({ scheme, parts: run.parts.filter((_, at) => formats[at] === scheme) }));
}

/** The usual lineup. Under a size or a budget, the later ones follow it. */
export function listSchemeAssignments(run: RunContext): SchemeAssignment[] {
  const lineups: SchemeAssignment[] = [];
  const { accuracyTarget: budget, maxBytes } = run.settings;
  let refusal = '';
  // No other scheme serves an NPU.
  for (const scheme of run.settings.target.qdqCoverage === 'all' ? [NPU_MIXED_PRECISION] : SCHEMES) {
    // Fewer bits never help to meet a budget.
    if (lineups.length && maxBytes === undefined && (!budget || scheme.minBytesPerWeight < 1)) break;
    const lineup = lineupAround(scheme, run);
    if (!lineup || lineups.some((other) => isSame(other, lineup))) continue;
    const [reason] = lineup.flatMap((own) => own.scheme.findUnsupportedReason?.(own.parts, run) ?? []);
    if (reason) refusal = `${run.model.name} cannot have ${scheme.name}: ${reason}.`;
    else lineups.push(lineup);
  }
  if (!lineups.length) throw new KenosisError('unsupported-model', refusal);
  return lineups;
}

function isSame(a: SchemeAssignment, b: SchemeAssignment): boolean {
  const keyOf = (lineup: SchemeAssignment): string =>
    String(lineup.map(({ scheme, parts }) => [scheme.name, parts.length]));
  return keyOf(a) === keyOf(b);
}

/** Those whose matrices alone leave the size within reach. Failing that, those that come nearest. */
export function filterBySizeLimit(lineups: readonly SchemeAssignment[], maxBytes: number): SchemeAssignment[] {
  const bytesOf = ({ scheme, parts }: SchemeAssignment[number]): number =>
    scheme.minBytesPerWeight * countMatrixWeights(findModelMatrices(parts.map((part) => part.createWorkingGraph())));
  const least = lineups.map((lineup) => sum(lineup.map(bytesOf)));
  return lineups.filter((_, at) => least[at] < maxBytes || least[at] === Math.min(...least));
}
