import type { Fidelity, FloatLayer, Latency } from '../common/api/measures.js';
import type { AblateResult, InputPreparation, QuantizeResult, ValidateResult } from '../common/api/results.js';
import {
  describeKernels,
  describePreparation,
  describeSamples,
  formatBytes,
  formatCount,
  formatDb,
  formatMs,
  formatPercent,
  formatRatio,
} from '../common/format.js';
import { sum } from '../common/math.js';
import { VERSION } from '../common/version.js';
import { findBrokenOutput } from '../evaluation/fidelity/error-summary.js';
import { MIN_NEUTRAL_SPEEDUP } from '../evaluation/speed/latency.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import { describeAgreementLines, describeHeadlineWithSamples } from './agreement.js';
import type { ReportDetails } from './examples.js';
import { bars, errorPlot, layerStrip, placementDrawing } from './figures.js';
import { gallery } from './gallery.js';
import { type Content, type Html, html, note, page, section, table } from './html.js';
import { stripFolders } from './strip-folders.js';
import {
  createAblationTables,
  createFidelityTable,
  createFloatLayerTable,
  describeAblation,
  describeCheck,
  getModelName,
} from './tables.js';

const LISTED = 8;

export function verdict(text: string, bad: boolean): Html {
  return html`<p class="verdict${bad && ' bad'}">${text}</p>`;
}

/** The answers first, since they are what a user can least afford to lose. */
export function outcome(speedup: number, sizeRatio: number, fidelity: Fidelity): string {
  const kept = describeHeadlineWithSamples(fidelity);
  const speed =
    speedup < MIN_NEUTRAL_SPEEDUP
      ? `Slower than FP32 (${formatRatio(speedup)} its speed)`
      : `${formatRatio(speedup)} as fast as FP32`;
  return `${kept[0].toUpperCase()}${kept.slice(1)}. ${speed}, at ${(100 * sizeRatio).toFixed(0)} % of the size.`;
}

export function alarms(texts: readonly string[]): Content {
  const more = texts.length > LISTED ? [`And ${texts.length - LISTED} more warnings.`] : [];
  return [...texts.slice(0, LISTED), ...more].map((text) => html`<p class="alarm">${stripFolders(text)}</p>`);
}

/** Each time is FP32's over that model's speed-up, so that the bars show the very ratio that the verdict states. */
function speedAndSize(fp32Ms: number, models: [label: string, speedup: number, bytes: number][]): Html {
  const latencies = models.map(([label, speedup], i) => ({ label, value: fp32Ms / speedup, ours: i === 1 }));
  const sizes = models.map(([label, , bytes], i) => ({ label, value: bytes, ours: i === 1 }));
  return section(
    'Latency and size',
    html`<div class="columns">${bars('Latency on one thread', latencies, formatMs)}${bars('File size', sizes, formatBytes)}</div>`,
  );
}

function alongTheNetwork(shares: readonly LayerEstimate[], chosenByShares = false): Content {
  const weight = chosenByShares
    ? 'The choice of precision went by these.'
    : 'They were made for this page, and had no part in the choice of precision.';
  const errors = sum(shares.map(({ error }) => error)) || 1;
  const time = sum(shares.map(({ nanoseconds }) => nanoseconds)) || 1;
  const rows = shares
    .toSorted((a, b) => b.error - a.error)
    .slice(0, LISTED)
    .map(({ name, integer, error, nanoseconds }) => [
      name,
      integer ? 'integers' : 'float',
      formatPercent((100 * error) / errors),
      formatPercent((100 * nanoseconds) / time),
    ]);
  return section(
    'Along the network',
    note(
      `Estimates for each layer by itself: what it would add to the error at the outputs if all ran in integers, and its time as written. ${weight}`,
    ),
    layerStrip(shares),
    table([['Largest errors', 'Runs in', 'Error', 'Time'], ...rows]),
  );
}

function accumulatedError({ layers, shares }: ReportDetails, floatLayers: readonly FloatLayer[]): Content {
  const title = 'Error as it builds up';
  if (!layers.length)
    return section(
      title,
      note('The two models share no inner tensor names, so the error cannot be followed through them.'),
    );
  const inFloat = new Set(floatLayers.map(({ name }) => name));
  const contrast = shares
    ? ' A dip here matters only if the later layers pass it on, so it need not be a large error above.'
    : '';
  const falls = layers
    .slice(1)
    .map(({ name, sqnr }, i) => ({ name, sqnr, fall: layers[i].sqnr - sqnr }))
    .filter(({ name, fall }) => fall > 0 && !inFloat.has(name))
    .sort((a, b) => b.fall - a.fall)
    .map(({ name, sqnr, fall }) => [name, formatDb(fall), formatDb(sqnr)]);
  return section(
    title,
    note(
      `Measured SQNR of each layer's result, with all the error that came before it. Higher is better, and layers in float are amber.${contrast}`,
    ),
    errorPlot(layers, inFloat),
    !shares && falls.length > 0 && table([['Largest falls in integers', 'Fall', 'SQNR'], ...falls.slice(0, LISTED)]),
  );
}

function worstOnes({ worst }: ReportDetails): Html {
  const seen = worst.some(({ input }) => input) ? ' Each picture is what the model saw, after preprocessing.' : '';
  return section(
    'Samples that disagree most',
    note(`Changed answers come first, then the largest errors in the numbers.${seen}`),
    gallery(worst),
  );
}

function details(exhibits: ReportDetails, floatLayers: readonly FloatLayer[], preparation: InputPreparation): Content {
  const listed = html`<details${floatLayers.length <= LISTED && ' open'}><summary>${formatCount(floatLayers.length, 'layer')}</summary>${table(createFloatLayerTable(floatLayers))}</details>`;
  const made = describePreparation(preparation).map((line) => html`${stripFolders(line)}<br>`);
  return [
    exhibits.shares?.length ? alongTheNetwork(exhibits.shares, exhibits.chosenByShares) : undefined,
    accumulatedError(exhibits, floatLayers),
    section('What stayed in float', floatLayers.length ? listed : note('No Conv, Gemm or MatMul.')),
    html`<footer>Preprocessing: ${made}Kenosis ${VERSION}. Times are from the machine that wrote this page.</footer>`,
  ];
}

export function renderQuantizePage(result: QuantizeResult, exhibits: ReportDetails): Uint8Array {
  const { source, output, speed, fidelity, kernels } = result;
  return page(`Kenosis: ${getModelName(source)} quantized`, [
    verdict(
      outcome(speed.speedup, output.bytes / source.bytes, fidelity),
      speed.speedup < MIN_NEUTRAL_SPEEDUP || findBrokenOutput(fidelity.answers) !== undefined,
    ),
    describeAgreementLines(fidelity, '--eval').slice(1).map(note),
    alarms([
      ...result.warnings,
      ...(speed.slowerBecause ? [`Largest cause of the slowness: ${speed.slowerBecause}.`] : []),
    ]),
    note(
      `${describeKernels(kernels)}. Fidelity is measured on ${describeSamples(fidelity)}.${speed.noisy ? ' The timing was too noisy to trust.' : ''}`,
    ),
    speedAndSize(speed.fp32Ms, [
      ['FP32', 1, source.bytes],
      ['INT8', speed.speedup, output.bytes],
    ]),
    worstOnes(exhibits),
    section('Fidelity', table(createFidelityTable(fidelity))),
    details(exhibits, result.floatLayers, result),
  ]);
}

export function renderAblatePage(
  result: AblateResult,
  exhibits: ReportDetails,
  example?: { conv: string; activation: string },
): Uint8Array {
  const { fp32, fusionAware, naive } = result;
  return page(`Kenosis: two placements of ${getModelName(fp32)}`, [
    verdict(describeAblation(result), false),
    note(`Fusion-aware: ${outcome(fusionAware.latency.speedup, fusionAware.bytes / fp32.bytes, fusionAware.fidelity)}`),
    alarms(result.warnings),
    speedAndSize(fp32.latency.medianMs, [
      ['FP32', 1, fp32.bytes],
      ['Fusion-aware', fusionAware.latency.speedup, fusionAware.bytes],
      ['Naive', naive.latency.speedup, naive.bytes],
    ]),
    section(
      'The ablation',
      createAblationTables(result).map(table),
      note(`On ${describeSamples(naive.fidelity)}. The sections from the samples on describe the fusion-aware model.`),
    ),
    example &&
      section(
        'The one difference',
        placementDrawing(example),
        note(
          'The extra pair spends codes on values that the activation discards, and keeps the two from running as one kernel.',
        ),
      ),
    worstOnes(exhibits),
    details(exhibits, result.floatLayers, result),
  ]);
}

export function renderValidatePage(
  result: ValidateResult,
  exhibits: ReportDetails,
  [before, after]: Latency[],
  floatLayers: FloatLayer[],
): Uint8Array {
  const { fp32, int8, fidelity, accuracy, checks, passed } = result;
  const failed = checks.filter((check) => !check.passed).map(describeCheck);
  const summary = outcome(after.speedup, int8.bytes / fp32.bytes, fidelity);
  const met = checks.filter((check) => check.passed).map(describeCheck);
  return page(`Kenosis: ${getModelName(int8)} against ${getModelName(fp32)}`, [
    passed
      ? verdict(`${checks.length ? 'Passed. ' : ''}${summary}`, false)
      : [verdict(`Failed: ${failed.join('; ')}.`, true), html`<p>${summary}</p>`],
    describeAgreementLines(fidelity, '--data').slice(1).map(note),
    alarms(result.warnings),
    note([`Measured on ${formatCount(fidelity.samples, 'sample')}`, ...met].join('; ').concat('.')),
    speedAndSize(before.medianMs, [
      ['FP32', 1, fp32.bytes],
      ['INT8', after.speedup, int8.bytes],
    ]),
    worstOnes(exhibits),
    section(
      'Fidelity',
      table(createFidelityTable(fidelity)),
      accuracy &&
        note(
          `Top-1 accuracy on ${formatCount(accuracy.samples, 'labelled sample')}: FP32 ${formatPercent(accuracy.fp32)}, INT8 ${formatPercent(accuracy.int8)}.`,
        ),
    ),
    details(exhibits, floatLayers, result),
  ]);
}
