import type { Fidelity, FloatLayer, Latency, Preprocessing } from '../api/measures.js';
import type { AblateResult, QuantizeResult, ValidateResult } from '../api/results.js';
import { worstOutput } from '../measure/worst-output.js';
import { VERSION } from '../support/version.js';
import type { Evidence } from './evidence.js';
import { bars, errorPlot, gallery, placementDrawing } from './figures.js';
import {
  count,
  dB,
  describeKernels,
  describePreprocessing,
  describeSamples,
  ms,
  percent,
  size,
  times,
} from './format.js';
import { type Content, type Html, html, note, page, section, table } from './html.js';
import {
  ablationTables,
  ablationVerdict,
  describeCheck,
  fidelityTable,
  floatLayerTable,
  nameOf,
  type Table,
} from './tables.js';

const LISTED = 8;

function verdict(text: string, bad: boolean): Html {
  return html`<p class="verdict${bad && ' bad'}">${text}</p>`;
}

function outcome(speedup: number, sizeRatio: number, { outputs }: Fidelity): string {
  const worst = worstOutput(outputs);
  const speed = speedup < 1 ? `Slower than FP32 (${times(speedup)} its speed)` : `${times(speedup)} as fast as FP32`;
  const agreement =
    worst && worst.top1Agreement !== null
      ? ` and the same top class on ${percent(worst.top1Agreement)} of samples`
      : '';
  return `${speed} at ${(100 * sizeRatio).toFixed(0)} % of the size${worst ? `, with ${dB(worst.sqnr)} SQNR${agreement}` : ''}.`;
}

function speedAndSize(models: [label: string, ms: number, bytes: number][]): Html {
  const column = (index: 1 | 2) => models.map((model, i) => ({ label: model[0], value: model[index], ours: i === 1 }));
  return section(
    'Latency and size',
    html`<div class="columns">${bars('Latency on one thread', column(1), ms)}${bars('File size', column(2), size)}</div>`,
  );
}

function sensitiveLayers({ layers, sensitive }: Evidence): Content {
  if (sensitive) {
    const rows = sensitive.slice(0, LISTED).map(({ name, sqnr }) => [name, dB(sqnr)]);
    return [
      note('SQNR at the outputs with only this layer in integers. The lowest cost the most.'),
      table([['Layer', 'SQNR'], ...rows]),
    ];
  }
  const drops = layers.slice(1).map(({ name, sqnr }, i) => ({ name, sqnr, drop: layers[i].sqnr - sqnr }));
  const rows: Table = drops
    .filter(({ drop }) => drop > 0)
    .sort((a, b) => b.drop - a.drop)
    .slice(0, LISTED)
    .map(({ name, sqnr, drop }) => [name, dB(drop), dB(sqnr)]);
  return rows.length
    ? [note('Where SQNR falls most from the layer before.'), table([['Layer', 'Fall', 'SQNR'], ...rows])]
    : note('SQNR falls at no layer that the two models share.');
}

function details(evidence: Evidence, floatLayers: readonly FloatLayer[], preprocessing: Preprocessing | null): Content {
  const plot = evidence.layers.length
    ? [
        note("SQNR of each layer's result against FP32, after a straight-line fit in each channel. Higher is better."),
        errorPlot(evidence.layers),
      ]
    : note('The two models share no inner tensor names, so the error cannot be followed through them.');
  return [
    section('Error layer by layer', plot),
    section('Most sensitive layers', sensitiveLayers(evidence)),
    section(
      'What stayed in float',
      floatLayers.length ? table(floatLayerTable(floatLayers)) : note('No Conv, Gemm or MatMul.'),
    ),
    section('Samples that disagree most', gallery(evidence.worst)),
    html`<footer>Preprocessing: ${describePreprocessing(preprocessing)}.<br>Kenosis ${VERSION}. Times are from the machine that wrote this page.</footer>`,
  ];
}

export function quantizePage(result: QuantizeResult, evidence: Evidence): Uint8Array {
  const { source, output, speed, fidelity, kernels } = result;
  return page(`Kenosis: ${nameOf(source)} quantized`, [
    verdict(outcome(speed.speedup, output.bytes / source.bytes, fidelity), speed.speedup < 1),
    note(`${describeKernels(kernels)}. Fidelity is measured on ${describeSamples(fidelity)}.`),
    speed.slowerBecause && note(`Largest cause: ${speed.slowerBecause}.`),
    result.warnings.slice(0, LISTED).map(note),
    speedAndSize([
      ['FP32', speed.fp32Ms, source.bytes],
      ['INT8', speed.int8Ms, output.bytes],
    ]),
    section('Fidelity', table(fidelityTable(fidelity))),
    details(evidence, result.floatLayers, result.preprocessing),
  ]);
}

export function ablatePage(
  result: AblateResult,
  evidence: Evidence,
  example?: { conv: string; activation: string },
): Uint8Array {
  const { fp32, fusionAware, naive } = result;
  return page(`Kenosis: two placements of ${nameOf(fp32)}`, [
    verdict(ablationVerdict(result), false),
    note(`Fusion-aware: ${outcome(fusionAware.latency.speedup, fusionAware.bytes / fp32.bytes, fusionAware.fidelity)}`),
    speedAndSize([
      ['FP32', fp32.latency.medianMs, fp32.bytes],
      ['Fusion-aware', fusionAware.latency.medianMs, fusionAware.bytes],
      ['Naive', naive.latency.medianMs, naive.bytes],
    ]),
    section(
      'The ablation',
      ablationTables(result).map(table),
      note(
        `On ${describeSamples(naive.fidelity)}. The sections from the error plot on describe the fusion-aware model.`,
      ),
    ),
    example &&
      section(
        'The one difference',
        placementDrawing(example),
        note(
          'The extra pair spends codes on values that the activation discards, and keeps the two from running as one kernel.',
        ),
      ),
    details(evidence, result.floatLayers, result.preprocessing),
  ]);
}

export function validatePage(
  result: ValidateResult,
  evidence: Evidence,
  [before, after]: Latency[],
  floatLayers: FloatLayer[],
): Uint8Array {
  const { fp32, int8, fidelity, accuracy, checks, passed } = result;
  const ruling = checks.length ? `${passed ? 'Passed' : 'Failed'}. ` : '';
  return page(`Kenosis: ${nameOf(int8)} against ${nameOf(fp32)}`, [
    verdict(ruling + outcome(after.speedup, int8.bytes / fp32.bytes, fidelity), !passed),
    note([`Measured on ${count(fidelity.samples, 'sample')}`, ...checks.map(describeCheck)].join('; ').concat('.')),
    speedAndSize([
      ['FP32', before.medianMs, fp32.bytes],
      ['INT8', after.medianMs, int8.bytes],
    ]),
    section(
      'Fidelity',
      table(fidelityTable(fidelity)),
      accuracy &&
        note(
          `Top-1 accuracy on ${count(accuracy.samples, 'labelled sample')}: FP32 ${percent(accuracy.fp32)}, INT8 ${percent(accuracy.int8)}.`,
        ),
    ),
    details(evidence, floatLayers, result.preprocessing),
  ]);
}
