/** Builds the tables, and the sentences that go with them, that both the terminal and the HTML reports show. */

import { basename } from 'node:path';
import { findFirstTransformersJs } from '../backends/targets/runtime-versions.js';
import type { Fidelity, FloatLayer } from '../common/api/measures.js';
import type { AblatedModel, AblateResult, QuantizeResult, ThresholdCheck } from '../common/api/results.js';
import {
  escapeControlCharacters,
  formatBytes,
  formatDb,
  formatMs,
  formatPercent,
  formatRatio,
} from '../common/format.js';
import { findWorstOutput } from '../evaluation/fidelity/worst-output.js';
import { formatScore } from './accuracy.js';
import { describeAgreementHeadline } from './agreement.js';
import { describeWorstSeriesSqnr } from './describe.js';

/** Rows of text cells. The first row is the header. */
export type Table = string[][];

/** The cell of a figure that does not apply. */
const NO_VALUE = '–';

/**
 * Returns whether every cell below a column's header starts with a digit or a dash. Such a column is right-aligned. The
 * first column always holds names.
 */
export function isNumericColumn([, ...rows]: Table, column: number): boolean {
  return column > 0 && rows.every((row) => /^[-–\d]/.test(row[column]));
}

/** Returns a model's file name without its folder, or "model" if it was passed as bytes. */
export const getModelName = ({ path }: { path: string | null }): string => (path ? basename(path) : 'model');

/** Creates the table of each output's error. It has top-k columns only if some output holds class scores. */
export function createFidelityTable({ outputs }: Fidelity): Table {
  const hasClasses = outputs.some(({ top1Agreement }) => top1Agreement !== null);
  const header = ['Output', 'SQNR', 'Cosine', 'Worst cosine'];
  if (hasClasses) header.push('Top-1 agreement', 'Top-5 agreement');
  const rows = outputs.map((output) => {
    const cells = [
      formatDb(output.sqnr) + describeWorstSeriesSqnr(output),
      output.cosine.toFixed(4),
      output.worstCosine.toFixed(4),
    ];
    if (hasClasses) cells.push(formatPercent(output.top1Agreement), formatPercent(output.top5Agreement));
    // `measured` is false if the figures are meaningless, as when the output was empty on every sample.
    return [output.name, ...(output.measured ? cells : cells.fill(NO_VALUE))];
  });
  return [header, ...rows];
}

/** Creates the table of the layers that compute in float, with the reason for each. */
export function createFloatLayerTable(layers: readonly FloatLayer[]): Table {
  return [
    ['Layer', 'Operator', 'Why it runs in float'],
    ...layers.map(({ name, operator, reason }) => [name, operator, reason]),
  ];
}

/**
 * Creates the two tables of `ablate`, which compare FP32 with two Q/DQ placements. The naive one puts a pair between
 * each Conv and its activation, and the fusion-aware one does not.
 */
export function createAblationTables({ fp32, fusionAware, naive }: AblateResult): [speed: Table, fidelity: Table] {
  const formatSpeed = ({ latency: { speedup } }: AblatedModel): string[] => {
    // The speed-up is measured more reliably than the time, so the time is derived from it.
    const ms = fp32.latency.medianMs / speedup;
    return [formatMs(ms), (1000 / ms).toFixed(1), formatRatio(speedup)];
  };
  const formatSize = ({ bytes, nodes }: AblatedModel): string[] => [formatBytes(bytes), String(nodes)];
  const noFidelity = [NO_VALUE, NO_VALUE, NO_VALUE];
  const formatFidelity = ({ outputs }: Fidelity): string[] => {
    const worst = findWorstOutput(outputs);
    return worst ? [worst.cosine.toFixed(4), formatPercent(worst.top1Agreement), formatDb(worst.sqnr)] : noFidelity;
  };
  return [
    [
      ['Model', 'Latency', 'FPS', 'Speed-up'],
      ['FP32', ...formatSpeed(fp32)],
      ['Fusion-aware', ...formatSpeed(fusionAware)],
      ['Naive', ...formatSpeed(naive)],
    ],
    [
      ['Model', 'Cosine', 'Top-1 agreement', 'SQNR', 'Size', 'Nodes'],
      ['FP32', ...noFidelity, ...formatSize(fp32)],
      ['Fusion-aware', ...formatFidelity(fusionAware.fidelity), ...formatSize(fusionAware)],
      ['Naive', ...formatFidelity(naive.fidelity), ...formatSize(naive)],
    ],
  ];
}

/**
 * States the ablation's conclusion: how much slower naive placement is, or why the two models are the same.
 * `fusiblePairs` is the number of Convs that can fuse with their activation.
 */
export function describeAblation({ fusiblePairs, fusionAware, naive, precision }: AblateResult): string {
  const hasIntegerKernels = fusionAware.kernels.integerConvs + fusionAware.kernels.integerMatMuls > 0;
  if (!fusiblePairs && precision !== 'int8' && !hasIntegerKernels)
    return `Under --precision ${precision} no layer runs in INT8, so the two models are the same. To compare placements, pass --precision int8.`;
  if (!fusiblePairs) return 'No Conv here has a fused activation as its only consumer, so the two models are the same.';
  const slowdown = formatRatio(fusionAware.latency.speedup / naive.latency.speedup);
  return `With one more Q/DQ pair at each of ${fusiblePairs} Conv → activation edges, the naive model takes ${slowdown} the time.`;
}

/** Each measure's name and value, with enough digits to tell a near miss from a pass. */
const CHECK_VALUE_FORMATS: Record<ThresholdCheck['measure'], (value: number) => string> = {
  cosine: (value) => `cosine ${value.toFixed(5)}`,
  sqnr: (value) => `SQNR ${value.toFixed(2)} dB`,
  agreement: (value) => `agreement ${formatPercent(value)}`,
  accuracy: (value) => `accuracy ${formatScore(value)}`,
};

/** Describes a measured value against its minimum, as in "SQNR 31.20 dB meets the minimum of 30". `note` is a caveat. */
export function describeCheck({ measure, minimum, value, note }: ThresholdCheck): string {
  const comparison = value >= minimum ? 'meets' : 'is below';
  // The minimum accuracy is computed from FP32's, whereas the user typed the others.
  const shownMinimum = measure === 'accuracy' ? formatScore(minimum) : minimum;
  return `${CHECK_VALUE_FORMATS[measure](value)} ${comparison} the minimum of ${shownMinimum}${note ? `, but ${note}` : ''}`;
}

/**
 * Describes one *variant* of a model (one of the precisions in which it is written, such as q4) by its agreement, or by
 * its lowest SQNR if it has no task metric.
 */
export function describeVariantAgreement(fidelity: Fidelity): string {
  return describeAgreementHeadline(fidelity) ?? `${formatDb(findWorstOutput(fidelity.outputs)?.sqnr ?? 0)} SQNR`;
}

const escapeMarkdown = (text: string): string => escapeControlCharacters(text).replace(/[|<[\\`]/g, '\\$&');

function describeOldestRuntime(needs: QuantizeResult['needs'] | undefined): string {
  if (!needs) return 'As for fp32';
  const client = findFirstTransformersJs(needs.runtime);
  return `ONNX Runtime ${needs.runtime}${client ? `, transformers.js ${client}` : ''}`;
}

/**
 * Formats the variants of a `--dtypes` run as a Markdown table, for both the terminal and the model card. For a variant
 * that was not written, `leftOut` is the reason.
 */
export function formatVariantsTable({ source, variants = [] }: QuantizeResult): string {
  const rows = variants.map(({ dtype, bytes, fidelity, needs, leftOut }) =>
    leftOut || !bytes || !fidelity
      ? [dtype, NO_VALUE, `Left out. ${leftOut}`, NO_VALUE]
      : [dtype, formatBytes(bytes), describeVariantAgreement(fidelity), describeOldestRuntime(needs)],
  );
  const table = [
    ['Variant', 'Size', 'Agreement', 'Oldest runtime'],
    ['---', '---', '---', '---'],
    ['fp32', formatBytes(source.bytes), 'The source', NO_VALUE],
    ...rows,
  ];
  return table.map((cells) => `| ${cells.map(escapeMarkdown).join(' | ')} |`).join('\n');
}
