import { KenosisError } from '../common/errors.js';
import { sum } from '../common/math.js';
import { countMatrixWeights, findModelMatrices } from '../passes/patterns/weight-matrices.js';
import type { ModelPart, RunContext } from '../quantization/prepare/run-context.js';
import { NPU_MIXED_PRECISION } from '../quantization/schemes/npu/mixed-precision.js';
import type { Scheme } from '../quantization/schemes/scheme.js';
import { SCHEMES } from '../quantization/schemes/schemes.js';

/** A format for each part of a model. */
export type SchemeAssignment = { format: Scheme; parts: ModelPart[] }[];

/** The parts that `wanted` takes get it, and each other part gets the first format that takes it. */
function lineupAround(wanted: Scheme, run: RunContext): SchemeAssignment | undefined {
  const formats = run.parts.map((part) => [wanted, ...SCHEMES].find((format) => format.appliesTo(part, run)));
  const used = [...new Set(formats)].filter((format) => format !== undefined);
  // A later format is no stand-in for an earlier one.
  const isWhole = formats.every((format) => format && SCHEMES.indexOf(format) <= SCHEMES.indexOf(wanted));
  if (!isWhole || !used.includes(wanted)) return undefined;
  return used.map((format) => ({ format, parts: run.parts.filter((_, at) => formats[at] === format) }));
}

/** The usual lineup. Under a size or a budget, the later ones follow it. */
export function listSchemeAssignments(run: RunContext): SchemeAssignment[] {
  const lineups: SchemeAssignment[] = [];
  const { accuracyTarget: budget, maxBytes } = run.settings;
  let refusal = '';
  // No other format serves an NPU.
  for (const format of run.settings.target.qdqCoverage === 'all' ? [NPU_MIXED_PRECISION] : SCHEMES) {
    // Fewer bits never help to meet a budget.
    if (lineups.length && maxBytes === undefined && (!budget || format.minBytesPerWeight < 1)) break;
    const lineup = lineupAround(format, run);
    if (!lineup || lineups.some((other) => isSame(other, lineup))) continue;
    const [reason] = lineup.flatMap((own) => own.format.findUnsupportedReason?.(own.parts, run) ?? []);
    if (reason) refusal = `${run.model.name} cannot have ${format.name}: ${reason}.`;
    else lineups.push(lineup);
  }
  if (!lineups.length) throw new KenosisError('unsupported-model', refusal);
  return lineups;
}

function isSame(a: SchemeAssignment, b: SchemeAssignment): boolean {
  const keyOf = (lineup: SchemeAssignment): string =>
    String(lineup.map(({ format, parts }) => [format.name, parts.length]));
  return keyOf(a) === keyOf(b);
}

/** Those whose matrices alone leave the size within reach. Failing that, those that come nearest. */
export function filterBySizeLimit(lineups: readonly SchemeAssignment[], maxBytes: number): SchemeAssignment[] {
  const bytesOf = ({ format, parts }: SchemeAssignment[number]): number =>
    format.minBytesPerWeight * countMatrixWeights(findModelMatrices(parts.map((part) => part.createWorkingGraph())));
  const least = lineups.map((lineup) => sum(lineup.map(bytesOf)));
  return lineups.filter((_, at) => least[at] < maxBytes || least[at] === Math.min(...least));
}
