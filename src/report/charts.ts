/** Draws the reports' charts, in plain HTML and SVG. Horizontal positions are percentages, so a chart fits any width. */

import { formatDb, formatPercent } from '../common/format.js';
import { sum } from '../common/math.js';
import type { LayerError } from '../evaluation/fidelity/layer-errors.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import { type Html, html } from './html.js';

/** One bar of a bar chart. */
export interface Bar {
  label: string;
  value: number;
  isHighlighted?: boolean;
}

/** Draws horizontal bars, scaled to the longest. */
export function renderBarChart(title: string, bars: Bar[], formatValue: (value: number) => string): Html {
  const longest = Math.max(...bars.map(({ value }) => value));
  const rows = bars.map(({ label, value, isHighlighted }) => {
    const widthPercent = ((100 * value) / longest).toFixed(1);
    const bar = html`<div class="bar${isHighlighted && ' highlighted'}" style="width:${widthPercent}%"></div>`;
    return html`<span>${label}</span>${bar}<span class="number">${formatValue(value)}</span>`;
  });
  return html`<div><h3>${title}</h3><div class="bars">${rows}</div></div>`;
}

/** Draws the labels at both ends of an axis that runs through the network's layers. */
function renderLayerAxis(y: number): Html {
  return html`<text x="0" y="${y}">first layer</text><text x="100%" y="${y}" text-anchor="end">last layer</text>`;
}

/** The SQNR plot's height, and the top and bottom of its data area, in pixels. */
const SQNR_PLOT_PIXELS = { height: 220, top: 10, bottom: 190 };
/** Higher SQNRs are drawn at this value, so that an exact layer does not flatten the rest of the plot. */
const MAX_PLOTTED_DB = 80;
const TICK_STEP_DB = 10;

/** Plots the measured SQNR after each layer. The layers in `floatLayerNames` get another colour. */
export function renderSqnrPlot(layers: readonly LayerError[], floatLayerNames: ReadonlySet<string>): Html {
  const { height, top, bottom } = SQNR_PLOT_PIXELS;
  const sqnrs = layers.map(({ sqnr }) => Math.min(MAX_PLOTTED_DB, sqnr));
  const floorToTick = (db: number): number => Math.floor(db / TICK_STEP_DB) * TICK_STEP_DB;
  const minDb = floorToTick(Math.min(...sqnrs));
  const maxDb = floorToTick(Math.max(...sqnrs)) + TICK_STEP_DB;
  const toX = (index: number): string => `${((100 * (index + 0.5)) / layers.length).toFixed(2)}%`;
  const toY = (db: number): string => (bottom - ((db - minDb) / (maxDb - minDb)) * (bottom - top)).toFixed(1);

  const ticks: Html[] = [];
  for (let db = minDb; db <= maxDb; db += TICK_STEP_DB)
    ticks.push(
      html`<line class="rule" x1="0" x2="100%" y1="${toY(db)}" y2="${toY(db)}"/>`,
      html`<text x="-8" y="${toY(db)}" dy="4" text-anchor="end">${db} dB</text>`,
    );
  const segments = sqnrs.slice(1).map((next, index) => {
    return html`<line class="trend" x1="${toX(index)}" y1="${toY(sqnrs[index])}" x2="${toX(index + 1)}" y2="${toY(next)}"/>`;
  });
  const points = layers.map(({ name, sqnr }, index) => {
    const precision = floatLayerNames.has(name) ? 'float' : 'integer';
    const tooltip = html`<title>${name}: ${formatDb(sqnr)}</title>`;
    return html`<circle class="${precision}" cx="${toX(index)}" cy="${toY(sqnrs[index])}" r="3">${tooltip}</circle>`;
  });
  return html`<div style="padding-left:3rem"><svg height="${height}" role="img" aria-label="SQNR after each layer">
${ticks}${segments}${points}${renderLayerAxis(height - 8)}</svg></div>`;
}

/** Draws one Conv and its activation under fusion-aware and naive Q/DQ placement, side by side. */
export function renderPlacementDiagram({ conv, activation }: { conv: string; activation: string }): Html {
  const renderFlow = (title: string, nodes: { text: string; style?: 'fused' | 'extra' }[]): Html => {
    const boxes = nodes.map(
      ({ text, style }, index) => html`${index > 0 && html`<span>↓</span>`}<div class="${style}">${text}</div>`,
    );
    return html`<div><h3 style="text-align:center">${title}</h3><div class="flow">${boxes}</div></div>`;
  };
  const fusionAware = renderFlow('Fusion-aware', [
    { text: 'DQ' },
    { text: `Conv: ${conv}`, style: 'fused' },
    { text: activation, style: 'fused' },
    { text: 'Q' },
  ]);
  const naive = renderFlow('Naive', [
    { text: 'DQ' },
    { text: `Conv: ${conv}` },
    { text: 'Q', style: 'extra' },
    { text: 'DQ', style: 'extra' },
    { text: activation },
    { text: 'Q' },
  ]);
  return html`<div class="columns" role="img" aria-label="One Conv and its activation under both placements">${fusionAware}${naive}</div>`;
}

/** The height of each histogram in the per-layer chart, and of the space above it for its title, in pixels. */
const HISTOGRAM_PIXELS = { bars: 64, title: 28 };

/** Draws each layer's share of the predicted error and of the time, in network order. Float layers are shaded. */
export function renderLayerEstimates(layers: readonly LayerEstimate[]): Html {
  const rowHeight = HISTOGRAM_PIXELS.bars + HISTOGRAM_PIXELS.title;
  const height = 2 * rowHeight;
  const toX = (layerCount: number): string => `${((100 * layerCount) / layers.length).toFixed(3)}%`;
  const renderHistogram = (title: string, baseline: number, values: number[]): Html => {
    const total = sum(values) || 1;
    const largest = values.reduce((a, b) => Math.max(a, b), 0) || 1;
    const formatShare = (value: number): string => formatPercent((100 * value) / total);
    const bars = layers.map(({ name, isInt8: integer }, index) => {
      const barHeight = (HISTOGRAM_PIXELS.bars * values[index]) / largest;
      const box = html`x="${toX(index + 0.1)}" width="${toX(0.8)}" y="${(baseline - barHeight).toFixed(1)}" height="${barHeight.toFixed(1)}"`;
      return html`<rect class="${integer ? 'integer' : 'float'}" ${box}><title>${name}: ${formatShare(values[index])}</title></rect>`;
    });
    const heading = html`<text x="0" y="${baseline - HISTOGRAM_PIXELS.bars - 6}">${title}, up to ${formatShare(largest)}</text>`;
    return html`${heading}${bars}<line class="rule" x1="0" x2="100%" y1="${baseline}" y2="${baseline}"/>`;
  };
  const shading = layers.map(
    ({ isInt8: integer }, index) =>
      !integer && html`<rect class="region" x="${toX(index)}" width="${toX(1)}" y="0" height="${height}"/>`,
  );
  const errors = layers.map(({ error }) => error);
  const times = layers.map(({ nanoseconds }) => nanoseconds);
  return html`<p class="note"><i class="key integer"></i> INT8 <i class="key float"></i> FP32</p>
<svg height="${height + 20}" role="img" aria-label="Each layer's error and time">${shading}
${renderHistogram('Share of the error', rowHeight, errors)}${renderHistogram('Share of the time', height, times)}
${renderLayerAxis(height + 16)}</svg>`;
}
