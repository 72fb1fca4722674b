import { formatDb, formatPercent } from '../common/format.js';
import { sum } from '../common/math.js';
import type { LayerError } from '../evaluation/fidelity/layer-errors.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import { type Html, html } from './html.js';

export interface Bar {
  label: string;
  value: number;
  ours?: boolean;
}

export function bars(title: string, entries: Bar[], show: (value: number) => string): Html {
  const longest = Math.max(...entries.map(({ value }) => value));
  const row = ({ label, value, ours }: Bar): Html =>
    html`<span>${label}</span><div class="bar${ours && ' ours'}" style="width:${((100 * value) / longest).toFixed(1)}%"></div><span class="figure">${show(value)}</span>`;
  return html`<div><h3>${title}</h3><div class="bars">${entries.map(row)}</div></div>`;
}

const PLOT = { height: 220, top: 10, bottom: 190, ceiling: 80 };

/** Positions across are percentages, so the plot takes any width and its text keeps its size. */
export function errorPlot(layers: readonly LayerError[], inFloat: ReadonlySet<string>): Html {
  const values = layers.map(({ sqnr }) => Math.min(PLOT.ceiling, sqnr));
  const low = Math.floor(Math.min(...values) / 10) * 10;
  const high = Math.floor(Math.max(...values) / 10) * 10 + 10;
  const x = (index: number): string => `${((100 * (index + 0.5)) / layers.length).toFixed(2)}%`;
  const y = (value: number): string =>
    (PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top)).toFixed(1);
  const ticks = Array.from({ length: (high - low) / 10 + 1 }, (_, i) => low + 10 * i);
  return html`<div style="padding-left:3rem"><svg height="${PLOT.height}" role="img" aria-label="SQNR after each layer">
${ticks.map((tick) => html`<line class="rule" x1="0" x2="100%" y1="${y(tick)}" y2="${y(tick)}"/><text x="-8" y="${y(tick)}" dy="4" text-anchor="end">${tick} dB</text>`)}
${values.slice(1).map((value, i) => html`<line class="trend" x1="${x(i)}" y1="${y(values[i])}" x2="${x(i + 1)}" y2="${y(value)}"/>`)}
${layers.map(({ name, sqnr }, i) => html`<circle class="${inFloat.has(name) ? 'float' : 'integer'}" cx="${x(i)}" cy="${y(values[i])}" r="3"><title>${name}: ${formatDb(sqnr)}</title></circle>`)}
<text x="0" y="${PLOT.height - 8}">first layer</text><text x="100%" y="${PLOT.height - 8}" text-anchor="end">last layer</text></svg></div>`;
}

export function placementDrawing({ conv, activation }: { conv: string; activation: string }): Html {
  const flow = (title: string, steps: [text: string, kind?: string][]): Html =>
    html`<div><h3 style="text-align:center">${title}</h3><div class="flow">${steps.map(([text, kind], i) => html`${i > 0 && html`<span>↓</span>`}<div class="${kind}">${text}</div>`)}</div></div>`;
  return html`<div class="columns" role="img" aria-label="One Conv and its activation under both placements">${[
    flow('Fusion-aware', [['DQ'], [`Conv: ${conv}`, 'fused'], [activation, 'fused'], ['Q']]),
    flow('Naive', [['DQ'], [`Conv: ${conv}`], ['Q', 'extra'], ['DQ', 'extra'], [activation], ['Q']]),
  ]}</div>`;
}

const STRIP = { row: 64, gap: 28 };

/** Each layer's own error and time, in the order of the network, with the float regions shaded. */
export function layerStrip(shares: readonly LayerEstimate[]): Html {
  const at = (index: number): string => `${((100 * index) / shares.length).toFixed(3)}%`;
  const height = 2 * (STRIP.row + STRIP.gap);
  const rowOf = (title: string, row: number, valueIn: (share: LayerEstimate) => number): Html => {
    const total = sum(shares.map(valueIn)) || 1;
    const most = shares.reduce((peak, share) => Math.max(peak, valueIn(share)), 0) || 1;
    const base = (row + 1) * (STRIP.row + STRIP.gap);
    const marks = shares.map((share, index) => {
      const tall = (STRIP.row * valueIn(share)) / most;
      return html`<rect class="${share.integer ? 'integer' : 'float'}" x="${at(index + 0.1)}" width="${at(0.8)}" y="${(base - tall).toFixed(1)}" height="${tall.toFixed(1)}"><title>${share.name}: ${formatPercent((100 * valueIn(share)) / total)}</title></rect>`;
    });
    return html`<text x="0" y="${base - STRIP.row - 6}">${title}, up to ${formatPercent((100 * most) / total)}</text>${marks}<line class="rule" x1="0" x2="100%" y1="${base}" y2="${base}"/>`;
  };
  const shading = shares.map(
    ({ integer }, index) =>
      !integer && html`<rect class="region" x="${at(index)}" width="${at(1)}" y="0" height="${height}"/>`,
  );
  return html`<p class="note"><i class="key integer"></i> in integers <i class="key float"></i> in float</p>
<svg height="${height + 20}" role="img" aria-label="Each layer's error and time">${shading}${rowOf('Share of the error', 0, ({ error }) => error)}${rowOf('Share of the time', 1, ({ nanoseconds }) => nanoseconds)}
<text x="0" y="${height + 16}">first layer</text><text x="100%" y="${height + 16}" text-anchor="end">last layer</text></svg>`;
}
