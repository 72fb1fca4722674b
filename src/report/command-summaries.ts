/** Formats the terminal summaries of `validate`, `ablate`, `bench` and `tune`. */

import type { TuneResult } from '../common/api/device.js';
import type { WorstSample } from '../common/api/measures.js';
import type { AblateResult, BenchResult, ValidateResult } from '../common/api/results.js';
import {
  escapeControlCharacters,
  formatBytes,
  formatCount,
  formatDb,
  formatMs,
  formatRatio,
} from '../common/format.js';
import { selectMeasuredOutputs } from '../evaluation/fidelity/worst-output.js';
import { describeAccuracy } from './accuracy.js';
import { describeAgreementLines, describeHeadlineWithSamples } from './agreement.js';
import { describeExecution, describeInputPreparation, describeShapes, describeSkipped } from './describe.js';
import { createRunFields, describeAccuracyTarget } from './quantize-summary.js';
import {
  createAblationTables,
  createFidelityTable,
  describeAblation,
  describeCheck,
  describeVariantAgreement,
  type Table,
} from './tables.js';
import { createField, joinParagraphs, renderFields, renderTable } from './terminal-layout.js';

const MAX_WORST_SAMPLES = 5;

/**
 * Lists the graphs of each *variant* in a folder: each precision in which the folder holds the model, such as q4 or
 * fp16. If there are several variants, each also gets its agreement with FP32.
 */
function describeVariants({ variants = [] }: ValidateResult): string[] {
  return variants.map(({ graphs, fidelity, passed }) => {
    const names = graphs.join(', ');
    return variants.length > 1 ? `${names}: ${passed ? '' : 'FAILED, '}${describeVariantAgreement(fidelity)}` : names;
  });
}

/**
 * Creates the table of the samples with the largest errors. `int8Class` is the quantized model's top class, at any
 * precision.
 */
function createWorstSamplesTable(worst: readonly WorstSample[]): Table {
  const hasClasses = worst.some(({ fp32Class }) => fp32Class !== null);
  const rows = worst
    .slice(0, MAX_WORST_SAMPLES)
    .map(({ sample, sqnr, cosine, fp32Class, int8Class }) => [
      sample,
      formatDb(sqnr),
      cosine.toFixed(4),
      ...(hasClasses ? [`${fp32Class} → ${int8Class}`] : []),
    ]);
  return [['Worst samples', 'SQNR', 'Cosine', ...(hasClasses ? ['Top class'] : [])], ...rows];
}

/** Formats the result of `validate` for the terminal. */
export function formatValidateSummary(result: ValidateResult): string {
  const { fidelity, accuracy, worst, checks, skipped, report, mismatches = [] } = result;
  const checkLines = checks.map((check) => `${check.passed ? 'Passed' : 'FAILED'}: ${describeCheck(check)}`);
  // A mismatch is a tokenizer or config file that is missing from the quantized folder or differs from the source's. It
  // counts as a failure only if the user set a minimum, such as `--min-agreement`.
  const mismatchLines = checks.length ? mismatches.map((mismatch) => `FAILED: ${mismatch}`) : [];
  return joinParagraphs(
    renderFields([
      ...createField('Accuracy', accuracy && describeAccuracy(accuracy)),
      ...createField('Agreement', describeAgreementLines(fidelity, '--data', result)),
      ...createField('Graphs', describeVariants(result)),
      ...createField('Report', report),
      ...createField('Preprocessing', describeInputPreparation(result)),
      ...createField('Samples', `${fidelity.samples}${describeSkipped(skipped)}`, describeExecution(fidelity)),
    ]),
    renderTable(createFidelityTable(fidelity)),
    selectMeasuredOutputs(fidelity.outputs).length > 0 && renderTable(createWorstSamplesTable(worst)),
    checkLines.map(escapeControlCharacters).join('\n'),
    mismatchLines.map(escapeControlCharacters).join('\n'),
  );
}

/**
 * Formats the result of `ablate`, which compares two Q/DQ placements. The naive one puts a pair between each Conv and
 * its activation, and the fusion-aware one does not.
 */
export function formatAblateSummary(result: AblateResult): string {
  const { fusionAware, naive } = result;
  const fields = renderFields([
    ...createField('Accuracy', describeAccuracyTarget(result, fusionAware.fidelity)),
    ...createField(
      'Agreement',
      `fusion-aware: ${describeHeadlineWithSamples(fusionAware.fidelity, result)}`,
      `naive: ${describeHeadlineWithSamples(naive.fidelity, result)}`,
    ),
    ...createField('Wrote', fusionAware.path, naive.path),
    ...createRunFields(result, fusionAware.fidelity),
  ]);
  return joinParagraphs(fields, ...createAblationTables(result).map(renderTable), describeAblation(result));
}

/** Formats the result of `bench` for the terminal. */
export function formatBenchSummary({ runtime, threads, warmup, runs, models }: BenchResult): string {
  const [first] = models;
  // Only a text generator has `prompt`, the timing of its prefill. A generator's `fps` is in tokens per second.
  const header = [
    'Model',
    'Median',
    '10th to 90th percentile',
    ...(first.prompt ? ['Tokens/s', 'Speed-up', 'Prefill', 'Speed-up'] : ['FPS', 'Speed-up']),
    ...(first.longContext ? ['Long-context decode', 'Speed-up'] : []),
    'Size',
  ];
  const rows = models.map((model) => [
    model.path ?? 'model',
    formatMs(model.medianMs),
    `${formatMs(model.p10Ms)} to ${formatMs(model.p90Ms)}`,
    model.fps.toFixed(1),
    formatRatio(model.speedup),
    ...[model.prompt, model.longContext].flatMap((phase) =>
      phase ? [formatMs(phase.medianMs), formatRatio(phase.speedup)] : [],
    ),
    formatBytes(model.bytes),
  ]);
  const conditions = [
    `ONNX Runtime ${runtime}`,
    formatCount(threads, 'thread'),
    `${warmup} warm-up and ${formatCount(runs, 'timed run')}`,
    describeShapes(first.shapes),
  ];
  return joinParagraphs(renderTable([header, ...rows]), escapeControlCharacters(conditions.join(', ')));
}

/** Formats the result of `tune`, which measures this machine's kernels and writes a file for `--device`. */
export function formatTuneSummary({ path, cpu, runtime, saturates, storageTypes }: TuneResult): string {
  return renderFields([
    ['Wrote', path ?? ''],
    ['Machine', `${cpu}, on ONNX Runtime ${runtime}`],
    // `saturates` means that the int8 kernels clip their int16 partial sums, as on x64 without VNNI.
    ['Integer sums', saturates ? 'saturate, so weights will be limited' : 'are exact, so weights get their full range'],
    // `storageTypes` are the activation types with which a Conv and its Q/DQ pairs fuse into an integer kernel.
    ['Convs fuse on', storageTypes.join(' and ') || 'no type'],
    ['Next', `kenosis quantize model.onnx --calib ./images --device ${path}`],
  ]);
}
