/**
 * Formats the summary that `kenosis quantize` prints. A *field* is a label with its lines of text, such as "Speed".
 *
 * The result uses the names of the public JSON. `fidelity.answers` is the agreement of the predictions with FP32's,
 * `budget` is the user's accuracy target, and `int8Ms` is the quantized model's latency in any precision.
 */

import type { Accuracy } from '../common/api/measures.js';
import { type Fidelity, type StoredWeights, SYNTHETIC } from '../common/api/measures.js';
import type { QuantizeResult, RunSummary } from '../common/api/results.js';
import { formatBytes, formatCount, formatMs, formatPercent, formatRatio } from '../common/format.js';
import { sum } from '../common/math.js';
import { checkAccuracyDrop } from '../evaluation/accuracy/accuracy.js';
import { hasEnoughPredictions } from '../evaluation/fidelity/error-summary.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../evaluation/speed/latency.js';
import { describeAccuracy } from './accuracy.js';
import { describeAgreementLines, describeWeakEvidence } from './agreement.js';
import {
  describeCalibration,
  describeExecution,
  describeInputPreparation,
  describeLayers,
  describeOutputError,
  describeSamples,
  describeShapes,
  getUnreliableReason,
  groupBy,
  listNames,
  MAX_EXAMPLE_NAMES,
} from './describe.js';
import { formatVariantsTable } from './tables.js';
import { createField, type Field, joinParagraphs, renderFields } from './terminal-layout.js';

/** The written model is called smaller only if its size is below this fraction of the source's. */
const MAX_SMALLER_SIZE_RATIO = 0.95;
/** If the agreement is below this percentage, the summary suggests passing this value to `--min-agreement`. */
const SUGGESTED_AGREEMENT_PERCENT = 95;

/** The Speed field of the targets whose speed the CPU cannot show. The NPU of `qnn` is Qualcomm's HTP. */
const UNMEASURED_SPEED_LINES: Partial<Record<QuantizeResult['target'], string[]>> = {
  webgpu: ['not measured. Time it on a GPU with `kenosis bench --provider webgpu`'],
  qnn: [
    'not measured. No NPU has run this file: it was evaluated on the CPU',
    'The choice of 8 or 16 bits rests on memory traffic and operation counts, not on timings',
  ],
};

const hasIntegerKernels = ({ kernels }: QuantizeResult): boolean => kernels.integerConvs + kernels.integerMatMuls > 0;

/** Says what meeting the accuracy target cost, or returns undefined if the user set no target. */
export function describeAccuracyTarget(
  { budget: accuracyTarget }: RunSummary,
  fidelity: Fidelity,
  accuracy?: Accuracy | null,
): string | undefined {
  if (!accuracyTarget) return undefined;
  // `workInFloat` is the estimated FP32 time of `layersInFloat`, as a percentage of that of all layers.
  const { layersInFloat, workInFloat, minAgreement, maxAccuracyDrop } = accuracyTarget;
  const cost = layersInFloat.length
    ? `target met by keeping about ${workInFloat.toFixed(0)}% of the layers' work in FP32`
    : 'target met without moving more layers to FP32';
  const dropCaveat =
    accuracy && maxAccuracyDrop !== null ? checkAccuracyDrop(accuracy, maxAccuracyDrop).note : undefined;
  const caveat = dropCaveat ?? (minAgreement ? describeWeakEvidence(fidelity.answers, minAgreement) : undefined);
  return caveat ? `${cost}, but ${caveat}` : cost;
}

/** Creates the fields that the summaries of `quantize` and `ablate` share. */
export function createRunFields(summary: RunSummary, fidelity: QuantizeResult['fidelity']): Field[] {
  const { report, calibration, fixedShapes } = summary;
  return [
    ...createField('Report', report),
    // `fidelity.on` says which samples the models were compared on.
    ...createField('Preprocessing', fidelity.on !== SYNTHETIC && describeInputPreparation(summary)),
    ...createField('Calibration', describeCalibration(calibration)),
    ...createField(
      'Fixed shapes',
      fixedShapes && `${describeShapes(fixedShapes)}, from the samples, --size or --shape`,
    ),
    ...createField('Layers', describeLayers(summary)),
  ];
}

/** Creates the fields that say which files of a model's folder were quantized, copied and left out. */
function createFolderFields({ folder }: QuantizeResult): Field[] {
  if (!folder) return [];
  const describeFiles = (files: { path: string; reason: string }[]): string[] =>
    groupBy(files, ({ reason }) => reason).map(([reason, group]) => {
      const paths = group.map(({ path }) => path);
      return `${listNames(paths, MAX_EXAMPLE_NAMES)} (${reason})`;
    });
  return [
    ['Graphs', folder.graphs.join(', ')],
    ...createField('Copied', describeFiles(folder.unquantized)),
    ...createField('Left out', describeFiles(folder.leftOut)),
  ];
}

/** Lists the large constants that are still stored in float, with one line for each reason. */
function describeLargeFloats(largeFloats: StoredWeights['largeFloats']): string[] {
  return groupBy(largeFloats, ({ reason }) => reason).map(([reason, group]) => {
    const size = formatBytes(sum(group.map(({ bytes }) => bytes)));
    const names = group.map(({ name }) => name);
    return `${size} in float (${reason}): ${listNames(names, MAX_EXAMPLE_NAMES)}`;
  });
}

function createWeightsField({ weights, precision, meanBits, generation }: QuantizeResult): Field[] {
  const { largeFloats, ...countsByType } = weights;
  const total = sum(Object.values(countsByType));
  const shares = Object.entries(countsByType)
    .filter(([, count]) => count > 0)
    .map(([type, count]) => `${formatPercent((100 * count) / total)} ${type}`);
  // `generation` is set for a model that generates text.
  const groupSize = generation?.blockSize ? `, with a group size of up to ${generation.blockSize}` : '';
  return createField(
    'Weights',
    `${formatCount(total, 'value')}: ${shares.join(', ')}`,
    precision !== 'fp16' && describeLargeFloats(largeFloats),
    meanBits && `${meanBits.toFixed(2)} bits per weight including scales${groupSize}`,
  );
}

/**
 * Describes the error of each output, except those that hold indices. If the comparison is unreliable, as on a
 * synthetic sample, only the first output is described.
 */
function describeOutputErrors(fidelity: Fidelity): string[] {
  const { outputs } = fidelity;
  if (getUnreliableReason(fidelity)) return outputs.slice(0, 1).map(describeOutputError);
  return outputs
    .filter(({ indices }) => !indices)
    .map((output) => (outputs.length > 1 ? `${output.name}: ` : '') + describeOutputError(output));
}

const describeLatencies = ({ fp32Ms, int8Ms }: { fp32Ms: number; int8Ms: number }): string =>
  `${formatMs(fp32Ms)} → ${formatMs(int8Ms)}`;

function describePrefill({ prompt }: NonNullable<QuantizeResult['generation']>): string {
  const latencies = `${describeLatencies(prompt)} for a prompt of ${formatCount(prompt.tokens, 'token')}`;
  if (prompt.speedup >= MIN_SPEEDUP_WITHOUT_SLOWDOWN) return `${latencies}, ${formatRatio(prompt.speedup)} as fast`;
  return `${latencies}: SLOWER than FP32 (${formatRatio(prompt.speedup)})`;
}

/** Returns the lines of the Speed field: the measurements, and then their caveats. */
function describeSpeed(result: QuantizeResult): string[] {
  const { source, output, target, speed, generation, realTime } = result;
  // An FP16 model is meant for a GPU, whatever its target.
  const unmeasured = UNMEASURED_SPEED_LINES[result.precision === 'fp16' ? 'webgpu' : target];
  if (unmeasured) return unmeasured;

  // `sound` and `preprocessing` are set for a model that takes audio and images, respectively.
  const isTextToText = generation && !result.sound && !result.preprocessing;
  const measurement = isTextToText
    ? `${(1000 / speed.fp32Ms).toFixed(0)} → ${(1000 / speed.int8Ms).toFixed(0)} tokens per second on one thread`
    : `${describeLatencies(speed)} on one thread`;
  const lines = speed.slowerBecause
    ? [
        `SLOWER than FP32 on this machine: ${measurement} (${formatRatio(speed.speedup)})`,
        `Largest cause: ${speed.slowerBecause}`,
        ...(speed.provider
          ? []
          : ['To plan for this machine, run `kenosis tune -o here.json`, and quantize with `--device here.json`']),
      ]
    : [`${measurement}, ${formatRatio(speed.speedup)} as fast`];
  if (isTextToText && hasIntegerKernels(result)) lines.push(describePrefill(generation));
  const longContext = generation?.longContext;
  if (longContext && hasIntegerKernels(result))
    lines.push(
      `${describeLatencies(longContext)} for a token after ${longContext.tokens}, ${formatRatio(longContext.speedup)} as fast`,
    );
  if (realTime) lines.push(`${realTime.fp32.toFixed(1)} → ${realTime.int8.toFixed(1)} seconds of audio per second`);

  if (speed.noisy) lines.push('The timing was too noisy to trust. Run `kenosis bench` on a quiet machine.');
  // These runtimes fuse by their own rules, so ONNX Runtime's kernels say nothing about them.
  if (!hasIntegerKernels(result) && !['openvino', 'tensorrt', 'opencv'].includes(target)) {
    const isSmaller = output.bytes < MAX_SMALLER_SIZE_RATIO * source.bytes;
    const benefit = isSmaller ? 'only stores its weights in fewer bits' : 'is no smaller. Keep the FP32 model';
    lines.push(`It computes in float, as FP32 does, and ${benefit}`);
  }
  if (speed.provider) lines.push('Measured in WebAssembly, with onnxruntime-web');
  else if (target === 'web')
    lines.push(
      "Measured on ONNX Runtime's CPU provider, not in WebAssembly, which needs onnxruntime-web and a model under 1 GB",
    );
  else if (!target.startsWith('cpu')) lines.push(`Measured on ONNX Runtime's CPU provider, not on ${target}`);
  return lines;
}

/** Suggests an accuracy target if the agreement is low, none is set, and there are integer layers to keep in float. */
function suggestAccuracyTarget(result: QuantizeResult): string | undefined {
  const summary = result.fidelity.answers;
  const isLow = hasEnoughPredictions(summary) && (summary.agreement ?? 100) < SUGGESTED_AGREEMENT_PERCENT;
  if (!isLow || result.budget || !hasIntegerKernels(result)) return undefined;
  return `To raise it, pass --min-agreement ${SUGGESTED_AGREEMENT_PERCENT}`;
}

/**
 * Formats the summary of a run with `--dtypes`, which writes the model in several precisions, or *variants*. The
 * summary has a table of the variants.
 */
function formatVariantsSummary(result: QuantizeResult): string {
  // One line speaks for all the variants, so it says "held-out" only if that is true of each.
  // A variant that is `leftOut` was not written.
  const notHeldOut = result.variants?.find(({ leftOut, fidelity }) => !leftOut && fidelity?.heldOut === false);
  const accuracyLines = result.variants?.flatMap(({ dtype, accuracy }) =>
    accuracy ? describeAccuracy(accuracy).map((line) => `${dtype}: ${line}`) : [],
  );
  const samples = describeSamples(notHeldOut?.fidelity ?? result.fidelity, result);
  return joinParagraphs(
    renderFields([
      ...createField('Accuracy', accuracyLines),
      ['Agreement', `of each variant below (${samples})`],
      ['Wrote', result.output.path ?? ''],
      ...createFolderFields(result),
    ]),
    formatVariantsTable(result),
  );
}

/** Formats the result of `quantize` for the terminal. */
export function formatQuantizeSummary(result: QuantizeResult): string {
  if (result.variants) return formatVariantsSummary(result);
  const { source, output, fidelity, accuracy, needs, byteInput } = result;
  // Real accuracy leads the summary. Without it, agreement does.
  const accuracyField = createField(
    'Accuracy',
    accuracy && describeAccuracy(accuracy),
    describeAccuracyTarget(result, fidelity, accuracy),
  );
  return renderFields([
    ...(accuracy ? accuracyField : []),
    ...createField('Agreement', describeAgreementLines(fidelity, '--eval', result), suggestAccuracyTarget(result)),
    ...(accuracy ? [] : accuracyField),
    ['Wrote', output.path ?? ''],
    ...createFolderFields(result),
    ...createField('Plan', result.savedPlan),
    // `needs.later` lists what the model would gain from a higher `--min-runtime`.
    ...createField('Needs', needs && `ONNX Runtime ${needs.runtime} or later, for ${needs.because}`, needs?.later),
    ...createField('Browser', result.transformersJs),
    ...createField('Input', byteInput && `"${byteInput}" takes raw uint8 pixels in NHWC, and normalizes them itself`),
    ...createRunFields(result, fidelity),
    ['Size', `${formatBytes(source.bytes)} → ${formatBytes(output.bytes)}`],
    ...createWeightsField(result),
    ...createField(
      'Fidelity',
      describeOutputErrors(fidelity),
      `against FP32, on ${describeSamples(fidelity, result)}`,
      describeExecution(fidelity),
    ),
    ...createField('Speed', describeSpeed(result)),
    ...createField('Faster', result.speedHints),
  ]);
}
