import { basename } from 'node:path';
import type { Fidelity, FloatLayer, Latency } from '../common/api/measures.js';
import type { AblatedModel, AblateResult, QuantizeResult, ThresholdCheck } from '../common/api/results.js';
import {
  describeWorstTenth,
  escapeControlCharacters,
  formatBytes,
  formatDb,
  formatMs,
  formatPercent,
  formatRatio,
} from '../common/format.js';
import { findWorstOutput } from '../evaluation/fidelity/worst-output.js';
import { describeHeadline } from './agreement.js';

/** Rows that the terminal and the page both show. The first is the header. */
export type Table = string[][];

export const getModelName = ({ path }: { path: string | null }): string => (path ? basename(path) : 'model');

export function createFidelityTable({ outputs }: Fidelity): Table {
  const rows = outputs.map((o) => {
    const figures = [
      formatDb(o.sqnr) + describeWorstTenth(o),
      o.cosine.toFixed(4),
      o.worstCosine.toFixed(4),
      formatPercent(o.top1Agreement),
      formatPercent(o.top5Agreement),
    ];
    return [o.name, ...(o.measured ? figures : figures.fill('–'))];
  });
  const table = [['Output', 'SQNR', 'Cosine', 'Worst cosine', 'Top-1 agreement', 'Top-5 agreement'], ...rows];
  return outputs.some((output) => output.top1Agreement !== null) ? table : table.map((row) => row.slice(0, 4));
}

export function createFloatLayerTable(layers: readonly FloatLayer[]): Table {
  return [
    ['Layer', 'Operator', 'Why it runs in float'],
    ...layers.map(({ name, operator, reason }) => [name, operator, reason]),
  ];
}

export function createAblationTables({ fp32, fusionAware, naive }: AblateResult): [Table, Table] {
  // A speed-up is the steadier figure, so the times are shown as it has them.
  const timeOf = ({ speedup }: Latency): number => fp32.latency.medianMs / speedup;
  const speed = (label: string, { latency }: AblatedModel): string[] => [
    label,
    formatMs(timeOf(latency)),
    (1000 / timeOf(latency)).toFixed(1),
    formatRatio(latency.speedup),
  ];
  const bulk = ({ bytes, nodes }: AblatedModel): string[] => [formatBytes(bytes), String(nodes)];
  const fidelity = ({ outputs }: Fidelity): string[] => {
    const worst = findWorstOutput(outputs);
    return worst
      ? [worst.cosine.toFixed(4), formatPercent(worst.top1Agreement), formatDb(worst.sqnr)]
      : ['–', '–', '–'];
  };
  return [
    [
      ['Model', 'Latency', 'FPS', 'Speed-up'],
      speed('FP32', fp32),
      speed('Fusion-aware', fusionAware),
      speed('Naive', naive),
    ],
    [
      ['Model', 'Cosine', 'Top-1 agreement', 'SQNR', 'Size', 'Nodes'],
      ['FP32', '–', '–', '–', ...bulk(fp32)],
      ['Fusion-aware', ...fidelity(fusionAware.fidelity), ...bulk(fusionAware)],
      ['Naive', ...fidelity(naive.fidelity), ...bulk(naive)],
    ],
  ];
}

export function describeAblation({ fusiblePairs, fusionAware, naive, precision }: AblateResult): string {
  const { integerConvs, integerMatMuls } = fusionAware.kernels;
  if (!fusiblePairs && precision !== 'int8' && !(integerConvs + integerMatMuls))
    return `Under --precision ${precision} no layer runs in integers, so the two models are the same. To compare placements, pass --precision int8.`;
  if (!fusiblePairs) return 'No Conv here has a fused activation as its only consumer, so the two models are the same.';
  const slowdown = formatRatio(fusionAware.latency.speedup / naive.latency.speedup);
  return `With one more pair at each of ${fusiblePairs} Conv → activation edges, the naive model takes ${slowdown} the time.`;
}

export function describeCheck({ measure, minimum, value, note }: ThresholdCheck): string {
  const show = {
    cosine: (x: number) => x.toFixed(5),
    sqnr: (x: number) => `${x.toFixed(2)} dB`,
    agreement: formatPercent,
  }[measure];
  return `${measure === 'sqnr' ? 'SQNR' : measure} ${show(value)} ${value >= minimum ? 'meets' : 'is below'} the minimum of ${minimum}${note ? `, but ${note}` : ''}`;
}

/** As Markdown, which a terminal shows well enough and a model card takes as it is. */
export function formatVariantsTable({ source, variants = [] }: QuantizeResult): string {
  const answersOf = (fidelity: Fidelity): string =>
    describeHeadline(fidelity) ?? `${formatDb(findWorstOutput(fidelity.outputs)?.sqnr ?? 0)} SQNR`;
  const rows = variants.map(({ dtype, bytes, fidelity, leftOut }) =>
    leftOut || !bytes || !fidelity
      ? [dtype, '–', `Left out. ${leftOut}`]
      : [dtype, formatBytes(bytes), answersOf(fidelity)],
  );
  const table = [
    ['Variant', 'Size', 'Answers beside FP32'],
    ['---', '---', '---'],
    ['fp32', formatBytes(source.bytes), 'The source'],
    ...rows,
  ];
  return table
    .map(
      (cells) => `| ${cells.map((cell) => escapeControlCharacters(cell).replace(/[|<[\\`]/g, '\\$&')).join(' | ')} |`,
    )
    .join('\n');
}
