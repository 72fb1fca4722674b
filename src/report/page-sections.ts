/** Renders the sections that the HTML reports of several commands share. */

import type { Fidelity, FloatLayer } from '../common/api/measures.js';
import type { InputPreparation } from '../common/api/results.js';
import { formatBytes, formatCount, formatDb, formatMs, formatPercent, formatRatio } from '../common/format.js';
import { VERSION } from '../common/version.js';
import { MAX_UNEXPLAINED_DB } from '../evaluation/fidelity/layer-errors.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../evaluation/speed/latency.js';
import { describeAgreementLines, describeHeadlineWithSamples } from './agreement.js';
import { renderBarChart, renderLayerEstimates, renderParetoPlot, renderSqnrPlot } from './charts.js';
import { describeInputPreparation } from './describe.js';
import type { ReportDetails } from './examples.js';
import { renderGallery } from './gallery.js';
import { type Content, type Html, html, renderHtmlTable, renderNote, renderSection } from './html.js';
import type { CostlyLayer } from './layer-analysis.js';
import { stripFolders } from './strip-folders.js';
import { createFloatLayerTable } from './tables.js';

/** How many warnings or table rows a section shows before it truncates or collapses the list. */
const MAX_LISTED_ITEMS = 8;
/** Beyond this gap between the layers' errors and the model's, as where a TopK reorders a tensor's rows, a ranking would mislead. Empirical. */
const MAX_RANKABLE_EXCESS_DB = 10;

/** Renders the large sentence that opens a report, in the warning colour if the outcome `isBad`. */
export function renderHeadline(text: string, isBad: boolean): Html {
  return html`<p class="headline${isBad && ' bad'}">${text}</p>`;
}

/** Sums up a quantized model in two sentences. The agreement comes first, since it matters most. */
export function describeOutcome(
  { speedup, sizeRatio }: { speedup: number; sizeRatio: number },
  fidelity: Fidelity,
  preparation?: InputPreparation,
): string {
  const speed =
    speedup < MIN_SPEEDUP_WITHOUT_SLOWDOWN
      ? `Slower than FP32 (${formatRatio(speedup)} its speed)`
      : `${formatRatio(speedup)} as fast as FP32`;
  const size = `${(100 * sizeRatio).toFixed(0)}% of the size`;
  return `Agreement: ${describeHeadlineWithSamples(fidelity, preparation)}. ${speed}, at ${size}.`;
}

/**
 * Renders the notes on agreement with FP32 that the terminal prints below the main figure. The page's headline already
 * has that figure. `samplesFlag` is the flag through which the user can give more samples.
 */
export function renderAgreementNotes(fidelity: Fidelity, samplesFlag: string): Content {
  return describeAgreementLines(fidelity, samplesFlag).slice(1).map(renderNote);
}

/** Renders warnings. Paths in them are shortened to file names, for privacy. */
export function renderWarnings(warnings: readonly string[]): Content {
  const shown = warnings.slice(0, MAX_LISTED_ITEMS);
  if (warnings.length > MAX_LISTED_ITEMS) shown.push(`And ${warnings.length - MAX_LISTED_ITEMS} more warnings.`);
  return shown.map((text) => html`<p class="warning">${stripFolders(text)}</p>`);
}

/**
 * Charts the latency and file size of the FP32 model and then the quantized models. The first quantized model is
 * highlighted. Each latency is derived from the speed-up, so that the bars show exactly the ratio that the headline
 * states.
 */
export function renderSpeedAndSize(fp32Ms: number, models: { label: string; speedup: number; bytes: number }[]): Html {
  const bars = models.map((model, index) => ({ ...model, isHighlighted: index === 1 }));
  const latencies = bars.map((bar) => ({ ...bar, value: fp32Ms / bar.speedup }));
  const sizes = bars.map((bar) => ({ ...bar, value: bar.bytes }));
  const charts = [
    renderBarChart('Latency on one thread', latencies, formatMs),
    renderBarChart('File size', sizes, formatBytes),
  ];
  return renderSection('Latency and size', html`<div class="columns">${charts}</div>`);
}

/** Renders the samples on which the two models differ most. */
export function renderWorstSamples({ worstSamples }: ReportDetails): Html {
  const imageNote = worstSamples.some(({ input }) => input) ? ' Each image is shown after preprocessing.' : '';
  return renderSection(
    'Worst samples',
    renderNote(`Changed predictions come first, then the largest numerical errors.${imageNote}`),
    renderGallery(worstSamples),
  );
}

function renderCostlyLayer({ names, schemes, flags, errorShare }: CostlyLayer): Html {
  const spacedFlags = flags.map((flag, index) => html`${index > 0 && ' '}<span>${flag}</span>`);
  return html`<tr class="above-flags"><td class="text">${names.join(', ')}</td><td class="scheme">${schemes.join(', ')}</td>
<td class="number">${formatPercent(100 * errorShare)}</td></tr><tr><td colspan="3"><code class="flags">${spacedFlags}</code></td></tr>`;
}

/** Renders the quantized layers that cause the most error, each with the flags that fix it. Renders nothing if there are none. */
export function renderCostlyLayers({ layerAnalysis }: ReportDetails): Content {
  if (!layerAnalysis?.costlyLayers.length) return undefined;
  const { costlyLayers, sampleCount, excessDb } = layerAnalysis;
  const comparison = `${formatDb(Math.abs(excessDb))} ${excessDb > 0 ? 'more' : 'less'}`;
  const title = 'Costliest layers';
  const discrepancy = `The layers' errors add up to ${comparison} than the model's error`;
  if (Math.abs(excessDb) > MAX_RANKABLE_EXCESS_DB)
    return renderSection(title, renderNote(`${discrepancy}, so they cannot be ranked.`));
  return renderSection(
    title,
    renderNote(
      `The error that each quantized layer itself adds, by rounding its input and its weights, as far as it reaches the outputs. Measured on ${formatCount(sampleCount, 'sample')}. Removing half of the error gains 3 dB.`,
    ),
    renderNote(
      'To fix a layer, add its flags to kenosis quantize, at some cost in speed or size. They also name any static Conv just before it, which would still round its input. The other layers are then chosen anew, unless --plan replays a plan from --save-plan.',
    ),
    Math.abs(excessDb) > MAX_UNEXPLAINED_DB &&
      renderWarnings([`${discrepancy}, so these shares are only a rough guide.`]),
    html`<div class="scroll"><table><tr><th>Layer, and the flags that fix it</th><th>Scheme</th><th class="number">Error share</th></tr>
${costlyLayers.slice(0, MAX_LISTED_ITEMS).map(renderCostlyLayer)}</table></div>`,
  );
}

/** Renders the plans that were weighed, with the chosen one marked. Renders nothing if there was no such choice. */
export function renderParetoFront({ paretoFront }: ReportDetails): Content {
  const chosen = paretoFront?.find(({ isChosen }) => isChosen);
  if (!paretoFront || !chosen) return undefined;
  return renderSection(
    'Pareto front',
    renderNote(
      `Each point is a plan: a choice of precision for every layer. The chosen one predicts ${formatDb(chosen.sqnr)} at ${formatRatio(chosen.speedup)} the speed of the most accurate. Predictions ignore clipping, and can be far from the measurements above. A higher --min-sqnr or --min-agreement moves the choice up and to the left.`,
    ),
    renderParetoPlot(paretoFront),
  );
}

/**
 * Renders the sensitivity analysis: each layer's predicted share of the error and the time. Renders nothing if no
 * analysis was made.
 */
export function renderLayerSensitivity({ estimates, estimatesDecidedPrecisions }: ReportDetails): Content {
  if (!estimates?.length) return undefined;
  const influenceNote = estimatesDecidedPrecisions
    ? "They decided each layer's precision."
    : "They were computed for this page, and did not affect any layer's precision.";
  return renderSection(
    'Layer sensitivity',
    renderNote(
      `Estimates for each layer: its share of the output error if all layers ran in INT8, and its share of the time as written. ${influenceNote}`,
    ),
    renderLayerEstimates(estimates),
  );
}

/** Renders the measured SQNR after each layer. */
export function renderAccumulatedError({ layerAnalysis }: ReportDetails): Html {
  const title = 'Accumulated error';
  if (!layerAnalysis?.sqnrs.length)
    return renderSection(
      title,
      renderNote(
        'The intermediate tensors of the two models could not be matched, so the error cannot be followed through them.',
      ),
    );
  return renderSection(
    title,
    renderNote(
      "Measured SQNR of each layer's output, including all the error before it. Higher is better, and float layers are amber. A dip matters only if later layers pass it on, so it need not be a costly layer.",
    ),
    renderSqnrPlot(layerAnalysis.sqnrs),
  );
}

/** Renders the layers that compute in float, with their reasons. A long list starts collapsed. */
export function renderFloatLayers(layers: readonly FloatLayer[]): Html {
  const title = 'Layers in float';
  if (!layers.length) return renderSection(title, renderNote('No layer was kept in float.'));
  const summary = html`<summary>${formatCount(layers.length, 'layer')}</summary>`;
  const table = renderHtmlTable(createFloatLayerTable(layers));
  return renderSection(
    title,
    html`<details${layers.length <= MAX_LISTED_ITEMS && ' open'}>${summary}${table}</details>`,
  );
}

/** Renders the footer, with the preprocessing and the version of Kenosis. */
export function renderFooter(preparation: InputPreparation): Html {
  const lines = describeInputPreparation(preparation).map((line) => html`${stripFolders(line)}<br>`);
  return html`<footer>Preprocessing: ${lines}Kenosis ${VERSION}. Times are from the machine that wrote this page.</footer>`;
}
