/**
 * Renders the HTML reports of `quantize`, `ablate` and `validate`. A model that generates text has its own, in `generation-page.ts`.
 *
 * A `result` is what the command returns. `details` is the data that only a report needs, such as the worst samples and the
 * per-layer errors. The *outcome* is two sentences that sum up the quantized model. *Fidelity* is how close its outputs are to FP32's.
 */

import type { Accuracy, FloatLayer, Latency } from '../common/api/measures.js';
import type { AblateResult, QuantizeResult, RunSummary, ValidateResult } from '../common/api/results.js';
import { findBrokenOutput } from '../evaluation/fidelity/error-summary.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../evaluation/speed/latency.js';
import { describeAccuracy } from './accuracy.js';
import { renderPlacementDiagram } from './charts.js';
import { describeCalibration, describeLayers, describeSamples } from './describe.js';
import type { ReportDetails } from './examples.js';
import { type Content, type Html, html, renderHtmlTable, renderNote, renderPage, renderSection } from './html.js';
import {
  describeOutcome,
  renderAccumulatedError,
  renderAgreementNotes,
  renderCostlyLayers,
  renderFloatLayers,
  renderFooter,
  renderHeadline,
  renderLayerSensitivity,
  renderParetoFront,
  renderSpeedAndSize,
  renderWarnings,
  renderWorstSamples,
} from './page-sections.js';
import { createAblationTables, createFidelityTable, describeAblation, describeCheck, getModelName } from './tables.js';

/** Renders the per-layer sections and the footer, with which the reports of `quantize` and `ablate` end. */
function renderLayerSections(summary: RunSummary, details: ReportDetails): Content {
  // `layers` are the layers of the user's model, and have a `reason` only if they stayed in float.
  const sourceLayersInFloat = summary.layers.flatMap(({ name, operator, reason }) =>
    reason ? { name, operator, reason } : [],
  );
  return [
    renderCostlyLayers(details),
    renderParetoFront(details),
    renderLayerSensitivity(details),
    renderAccumulatedError(details),
    renderFloatLayers(sourceLayersInFloat),
    renderFooter(summary),
  ];
}

const renderAccuracy = (accuracy: Accuracy | null): Html | null =>
  accuracy && html`<p>Accuracy: ${describeAccuracy(accuracy).join('; ')}.</p>`;

/** Renders the report of `quantize`. */
export function renderQuantizePage(result: QuantizeResult, details: ReportDetails): Uint8Array {
  const { source, output, speed, fidelity } = result;
  const outcome = describeOutcome({ speedup: speed.speedup, sizeRatio: output.bytes / source.bytes }, fidelity, result);
  // `answers` is the agreement with FP32. A *broken* output is one that the agreement metric does not cover, and that
  // has an unusably low SQNR.
  const isBad = speed.speedup < MIN_SPEEDUP_WITHOUT_SLOWDOWN || findBrokenOutput(fidelity.answers) !== undefined;
  const slowdown = speed.slowerBecause ? [`Largest cause of the slowdown: ${speed.slowerBecause}.`] : [];
  return renderPage(`Kenosis: ${getModelName(source)} quantized`, [
    renderHeadline(outcome, isBad),
    renderAccuracy(result.accuracy),
    renderAgreementNotes(fidelity, '--eval'),
    renderWarnings([...result.warnings, ...slowdown]),
    // `renderNote` shortens paths to file names, and would cut a layer name such as /conv1/Conv, so it is not used
    // here.
    result.layers.length > 0 && html`<p class="note">Layers: ${describeLayers(result).join('; ')}.</p>`,
    renderNote(`Calibration: ${describeCalibration(result.calibration)}.`),
    speed.noisy && renderNote('The timing was too noisy to trust.'),
    renderSpeedAndSize(speed.fp32Ms, [
      { label: 'FP32', speedup: 1, bytes: source.bytes },
      { label: 'INT8', speedup: speed.speedup, bytes: output.bytes },
    ]),
    renderWorstSamples(details),
    renderSection(
      'Fidelity',
      renderHtmlTable(createFidelityTable(fidelity)),
      renderNote(`Against FP32, on ${describeSamples(fidelity, result)}.`),
    ),
    renderLayerSections(result, details),
  ]);
}

/**
 * Renders the report of `ablate`, which compares two Q/DQ placements. The naive one puts a pair between each Conv and
 * its activation, and the fusion-aware one does not. `example` names one such Conv and activation, to draw.
 */
export function renderAblatePage(
  result: AblateResult,
  details: ReportDetails,
  example?: { conv: string; activation: string },
): Uint8Array {
  const { fp32, fusionAware, naive } = result;
  const ratios = { speedup: fusionAware.latency.speedup, sizeRatio: fusionAware.bytes / fp32.bytes };
  return renderPage(`Kenosis: two Q/DQ placements of ${getModelName(fp32)}`, [
    renderHeadline(describeAblation(result), false),
    renderNote(`Fusion-aware model. ${describeOutcome(ratios, fusionAware.fidelity, result)}`),
    renderWarnings(result.warnings),
    renderSpeedAndSize(fp32.latency.medianMs, [
      { label: 'FP32', speedup: 1, bytes: fp32.bytes },
      { label: 'Fusion-aware', speedup: fusionAware.latency.speedup, bytes: fusionAware.bytes },
      { label: 'Naive', speedup: naive.latency.speedup, bytes: naive.bytes },
    ]),
    renderSection(
      'The ablation',
      createAblationTables(result).map(renderHtmlTable),
      renderNote(
        `On ${describeSamples(naive.fidelity, result)}. The worst samples and the per-layer sections describe the fusion-aware model.`,
      ),
    ),
    example &&
      renderSection(
        'The one difference',
        renderPlacementDiagram(example),
        renderNote(
          'The extra Q/DQ pair spends part of its range on values that the activation discards, and keeps the two nodes from fusing into one kernel.',
        ),
      ),
    renderWorstSamples(details),
    renderLayerSections(result, details),
  ]);
}

/** Renders the report of `validate`. A failed check takes the place of the headline. */
export function renderValidatePage(
  result: ValidateResult,
  details: ReportDetails,
  [fp32Latency, quantizedLatency]: Latency[],
  floatLayers: FloatLayer[],
): Uint8Array {
  const { fp32, int8: quantized, fidelity, accuracy, checks, passed } = result;
  const { speedup } = quantizedLatency;
  const outcome = describeOutcome({ speedup, sizeRatio: quantized.bytes / fp32.bytes }, fidelity, result);
  const failedChecks = checks.filter((check) => !check.passed).map(describeCheck);
  const passedChecks = checks.filter((check) => check.passed).map(describeCheck);
  return renderPage(`Kenosis: ${getModelName(quantized)} against ${getModelName(fp32)}`, [
    passed
      ? renderHeadline(`${checks.length ? 'Passed. ' : ''}${outcome}`, false)
      : [renderHeadline(`Failed: ${failedChecks.join('; ')}.`, true), html`<p>${outcome}</p>`],
    renderAccuracy(accuracy),
    renderAgreementNotes(fidelity, '--data'),
    renderWarnings(result.warnings),
    passedChecks.length > 0 && renderNote(`Passed: ${passedChecks.join('; ')}.`),
    renderSpeedAndSize(fp32Latency.medianMs, [
      { label: 'FP32', speedup: 1, bytes: fp32.bytes },
      { label: 'INT8', speedup, bytes: quantized.bytes },
    ]),
    renderWorstSamples(details),
    renderSection('Fidelity', renderHtmlTable(createFidelityTable(fidelity))),
    renderCostlyLayers(details),
    renderAccumulatedError(details),
    renderFloatLayers(floatLayers),
    renderFooter(result),
  ]);
}
