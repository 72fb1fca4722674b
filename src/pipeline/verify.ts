import type { Kernels } from '../api/measures.js';
import type { QuantizeOptions } from '../api/options.js';
import type { Quantization } from '../formats/pairs/quantization.js';
import type { Graph } from '../graph/graph.js';
import { readTally } from '../measure/fidelity/reading.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { auditLayers } from '../measure/kernels/audit.js';
import type { Run } from '../prepare/run.js';
import { describeAnswer, describePart } from '../report/answers.js';
import { dB, size } from '../report/format.js';
import { describeCheck } from '../report/tables.js';
import { KenosisError } from '../support/errors.js';
import { decibels } from '../support/math.js';
import { WEIGHTED } from '../targets/operators.js';
import { checksOf } from './checks.js';

/** Below this the error is a tenth of the signal's energy, and the answers are no longer the same. */
const POOR_SQNR = 10;
/** Below this nothing of an output is left, which answers that rest on another output cannot show. */
const LOST_SQNR = 1;
/** In per cent. */
const POOR_AGREEMENT = 80;

function refuseBroken(name: string, tally: Tally): void {
  for (const [output, comparisons] of tally.outputs) {
    const broken = comparisons.find(({ noise }) => !noise.every(Number.isFinite));
    if (!broken) continue;
    const problem = `The quantized ${name} gives NaN or infinity in output "${output}" on ${broken.sample}, where FP32 does not`;
    throw new KenosisError(
      'verification-failed',
      `${problem}. Keep the layers before that output in float with --exclude.`,
    );
  }
}

/** Decides, from a run of the finished model, whether it may be written, and warns where its answers differ. */
export function verify(tally: Tally, { file, settings, job }: Run): void {
  refuseBroken(file.name, tally);
  const { agreement, worst, broken } = readTally(tally);
  const sqnr = decibels(1, worst?.error ?? 0);
  const remedy = (flag: string): string => {
    if (settings.maxBytes !== undefined) return 'Raise --max-size';
    if (settings.precision !== 'weights') return `Set a budget with ${flag}`;
    return 'Calibrate with --precision auto, which keeps the weights that matter most in more bits';
  };
  if (agreement !== undefined && agreement < POOR_AGREEMENT) {
    job.warn(`The answers differ from FP32's: ${describeAnswer(tally.answers())}. ${remedy('--min-agreement 95')}.`);
  } else if (worst && !tally.holdsIndices(worst.output) && sqnr < (agreement === undefined ? POOR_SQNR : LOST_SQNR)) {
    job.warn(`Output "${worst.output}" is far from FP32 (${sqnr.toFixed(1)} dB). ${remedy('--min-sqnr 20')}.`);
  } else if (broken) {
    job.warn(`Output ${describePart(broken)} is far from FP32 (${dB(broken.sqnr ?? 0)}). ${remedy('--min-sqnr 20')}.`);
  }
}

/** Says so if the runtime runs more layers in float than the plan left there. */
export async function warnOfUnfused(
  model: Graph,
  kernels: Kernels,
  { placement, refined }: Quantization,
  { settings, job }: Run,
): Promise<void> {
  const planned = refined.graph
    .nodes()
    .filter((node) => node.standard && WEIGHTED.has(node.type) && !placement.layers.has(node.id)).length;
  const floats = kernels.floatConvs + kernels.floatMatMuls + (kernels.operators.ConvTranspose ?? 0);
  // Other runtimes fuse by other rules.
  if (floats <= planned || !settings.target.convNeedsOutputPair) return;
  const unfused = (await auditLayers(model)).floatLayers.length - planned;
  if (unfused > 0)
    job.warn(
      `ONNX Runtime leaves ${unfused} of the quantized layers in float. \`kenosis inspect\` on the result says why.`,
    );
}

/** For a model that no search has held to the budget. */
export function refuseUnmet(name: string, tally: Tally, options: QuantizeOptions, bytes: number): void {
  const unmet = checksOf(tally.summary(), options).find(({ passed }) => !passed);
  if (!unmet) return;
  const gap = `${Math.max(0, unmet.minimum - unmet.value).toFixed(1)} ${unmet.measure === 'sqnr' ? 'dB' : 'points'} short`;
  const message =
    options.maxSize === undefined
      ? `${name} misses the budget even in the smallest blocks: ${describeCheck(unmet)}. Lower it, or keep some layers in float with --exclude.`
      : `${name} cannot meet both --max-size ${options.maxSize} and the budget. The best result that fits has ${size(bytes)}, and is ${gap}: ${describeCheck(unmet)}. Raise the size, or lower the budget.`;
  throw new KenosisError('budget-not-met', message);
}
