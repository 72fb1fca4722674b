/** Renders the sections that the HTML reports of several commands share. */

import type { Fidelity, FloatLayer } from '../common/api/measures.js';
import type { InputPreparation } from '../common/api/results.js';
import { formatBytes, formatCount, formatDb, formatMs, formatPercent, formatRatio } from '../common/format.js';
import { sum } from '../common/math.js';
import { VERSION } from '../common/version.js';
import { MIN_SPEEDUP_WITHOUT_SLOWDOWN } from '../evaluation/speed/latency.js';
import { describeAgreementLines, describeHeadlineWithSamples } from './agreement.js';
import { renderBarChart, renderLayerEstimates, renderSqnrPlot } from './charts.js';
import { describeInputPreparation } from './describe.js';
import type { ReportDetails } from './examples.js';
import { renderGallery } from './gallery.js';
import { type Content, type Html, html, renderHtmlTable, renderNote, renderSection } from './html.js';
import { stripFolders } from './strip-folders.js';
import { createFloatLayerTable } from './tables.js';

/** How many warnings or table rows a section shows before it truncates or collapses the list. */
const MAX_LISTED_ITEMS = 8;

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

/**
 * Renders the sensitivity analysis: each layer's predicted share of the error and the time. Renders nothing if no
 * analysis was made.
 */
export function renderLayerSensitivity({ estimates, estimatesDecidedPrecisions }: ReportDetails): Content {
  if (!estimates?.length) return undefined;
  const totalError = sum(estimates.map(({ error }) => error)) || 1;
  const totalTime = sum(estimates.map(({ nanoseconds }) => nanoseconds)) || 1;
  const rows = estimates
    .toSorted((a, b) => b.error - a.error)
    .slice(0, MAX_LISTED_ITEMS)
    .map(({ name, isInt8, error, nanoseconds }) => [
      name,
      isInt8 ? 'INT8' : 'FP32',
      formatPercent((100 * error) / totalError),
      formatPercent((100 * nanoseconds) / totalTime),
    ]);
  const influenceNote = estimatesDecidedPrecisions
    ? "They decided each layer's precision."
    : "They were computed for this page, and did not affect any layer's precision.";
  return renderSection(
    'Layer sensitivity',
    renderNote(
      `Estimates for each layer: its share of the output error if all layers ran in INT8, and its share of the time as written. ${influenceNote}`,
    ),
    renderLayerEstimates(estimates),
    renderHtmlTable([['Most sensitive layers', 'Runs in', 'Error', 'Time'], ...rows]),
  );
}

/** Renders the measured SQNR after each layer. Without a sensitivity analysis (`estimates`), it also lists where the SQNR drops most. */
export function renderAccumulatedError(
  { layerSqnrs, estimates }: ReportDetails,
  floatLayers: readonly FloatLayer[],
): Html {
  const title = 'Accumulated error';
  if (!layerSqnrs.length)
    return renderSection(
      title,
      renderNote('The two models share no intermediate tensor names, so the error cannot be followed through them.'),
    );
  const floatLayerNames = new Set(floatLayers.map(({ name }) => name));
  const drops = layerSqnrs
    .slice(1)
    .map(({ name, sqnr }, previousIndex) => ({ name, sqnr, drop: layerSqnrs[previousIndex].sqnr - sqnr }))
    .filter(({ name, drop }) => drop > 0 && !floatLayerNames.has(name))
    .sort((a, b) => b.drop - a.drop)
    .slice(0, MAX_LISTED_ITEMS)
    .map(({ name, sqnr, drop }) => [name, formatDb(drop), formatDb(sqnr)]);
  const caveat = estimates
    ? ' A dip matters only if later layers pass it on, so it need not be a sensitive layer.'
    : '';
  return renderSection(
    title,
    renderNote(
      `Measured SQNR of each layer's output, including all the error before it. Higher is better, and float layers are amber.${caveat}`,
    ),
    renderSqnrPlot(layerSqnrs, floatLayerNames),
    !estimates && drops.length > 0 && renderHtmlTable([['Largest drops in INT8', 'Drop', 'SQNR'], ...drops]),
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
