/** Renders the HTML report of a model that generates text, for both `quantize` and `validate`. */

import type { Continuation, Fidelity } from '../common/api/measures.js';
import type { ThresholdCheck } from '../common/api/results.js';
import { formatBytes, formatCount, formatMs } from '../common/format.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../evaluation/speed/latency.js';
import type { TimedPhase } from '../models/protocols/timing.js';
import { type Bar, renderBarChart } from './charts.js';
import { html, renderHtmlTable, renderNote, renderPage, renderSection } from './html.js';
import { describeOutcome, renderAgreementNotes, renderHeadline, renderWarnings } from './page-sections.js';
import { createFidelityTable, describeCheck, getModelName } from './tables.js';

interface ModelFileInfo {
  path: string | null;
  bytes: number;
}

function createBars(fp32Value: number, quantizedValue: number): Bar[] {
  return [
    { label: 'FP32', value: fp32Value },
    { label: 'INT8', value: quantizedValue, isHighlighted: true },
  ];
}

/**
 * Returns the latency bars for one phase of generation: the prefill or a decode step. The quantized time is FP32's
 * divided by the measured speed-up, so that the bars show exactly that ratio.
 */
function createLatencyBars({ latencies: [fp32, quantized] }: TimedPhase): Bar[] {
  return createBars(fp32.medianMs, fp32.medianMs / quantized.speedup);
}

/**
 * Renders the report. Its headline has the speed-up of one decode step. `continuations` are the texts that both models
 * generated from the same prompts.
 */
export function renderGenerationPage(
  { fidelity, warnings, checks = [] }: { fidelity: Fidelity; warnings: string[]; checks?: ThresholdCheck[] },
  fp32: ModelFileInfo,
  quantized: ModelFileInfo,
  [decode, prefill]: readonly TimedPhase[],
  continuations: readonly Continuation[],
): Uint8Array {
  const [, { speedup }] = decode.latencies;
  const outcome = describeOutcome({ speedup, sizeRatio: quantized.bytes / fp32.bytes }, fidelity);
  const failures = checks.filter(({ passed }) => !passed).map((check) => `Failed: ${describeCheck(check)}.`);
  // A model that reads audio or an image has an encoder pass in place of a prompt.
  const prefillTitle = prefill.tokenCount
    ? `Prefill of ${formatCount(prefill.tokenCount, 'token')}`
    : 'Encoding one sample';
  const charts = [
    renderBarChart('One decode step, on one thread', createLatencyBars(decode), formatMs),
    renderBarChart(prefillTitle, createLatencyBars(prefill), formatMs),
    renderBarChart('Size of the graphs', createBars(fp32.bytes, quantized.bytes), formatBytes),
  ];
  // `texts.int8` is the quantized model's text, whatever its precision.
  const generatedRows = continuations.map((texts) =>
    [texts.prompt, texts.fp32, texts.int8].map((text) => text.replaceAll('\n', '↵')),
  );
  return renderPage(`Kenosis: ${getModelName(quantized)} against ${getModelName(fp32)}`, [
    renderHeadline(outcome, speedup < MIN_SPEEDUP_WITHOUT_SLOWDOWN || failures.length > 0),
    // The notes may advise passing more samples with this flag.
    renderAgreementNotes(fidelity, '--eval'),
    renderWarnings([...failures, ...warnings]),
    renderSection('Latency and size', html`<div class="columns">${charts}</div>`),
    renderSection(
      'Generated text',
      renderNote('Both models decode greedily, so one changed token can change all that follow.'),
      renderHtmlTable([['Prompt', 'FP32', 'INT8'], ...generatedRows]),
    ),
    renderSection(
      'Fidelity',
      renderNote("Under teacher forcing: both models read FP32's tokens."),
      renderHtmlTable(createFidelityTable(fidelity)),
    ),
  ]);
}
