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
      html`<line class="gridline" x1="0" x2="100%" y1="${toY(db)}" y2="${toY(db)}"/>`,
      html`<text x="-8" y="${toY(db)}" dy="4" text-anchor="end">${db} dB</text>`,
    );
  const segments = sqnrs.slice(1).map((next, index) => {
    return html`<line class="sqnr-line" x1="${toX(index)}" y1="${toY(sqnrs[index])}" x2="${toX(index + 1)}" y2="${toY(next)}"/>`;
  });
  const points = layers.map(({ name, sqnr }, index) => {
    const precision = floatLayerNames.has(name) ? 'float' : 'integer';
    const tooltip = html`<title>${name}: ${formatDb(sqnr)}</title>`;
    return html`<circle class="${precision}" cx="${toX(index)}" cy="${toY(sqnrs[index])}" r="3">${tooltip}</circle>`;
  });
  return html`<div style="padding-left:3rem"><svg height="${height}" role="img" aria-label="SQNR after each layer">
${ticks}${segments}${points}${renderLayerAxis(height - 8)}</svg></div>`;
}

/**
 * Draws one Conv and its activation under two Q/DQ placements, side by side. Naive placement puts a Q/DQ pair between
 * them. Fusion-aware placement does not, so they run as one kernel.
 */
export function renderPlacementDiagram({ conv, activation }: { conv: string; activation: string }): Html {
  const renderNodeChain = (title: string, nodes: { text: string; style?: 'fused' | 'added-qdq' }[]): Html => {
    const boxes = nodes.map(
      ({ text, style }, index) => html`${index > 0 && html`<span>↓</span>`}<div class="${style}">${text}</div>`,
    );
    return html`<div><h3 style="text-align:center">${title}</h3><div class="node-chain">${boxes}</div></div>`;
  };
  const fusionAware = renderNodeChain('Fusion-aware', [
    { text: 'DQ' },
    { text: `Conv: ${conv}`, style: 'fused' },
    { text: activation, style: 'fused' },
    { text: 'Q' },
  ]);
  const naive = renderNodeChain('Naive', [
    { text: 'DQ' },
    { text: `Conv: ${conv}` },
    { text: 'Q', style: 'added-qdq' },
    { text: 'DQ', style: 'added-qdq' },
    { text: activation },
    { text: 'Q' },
  ]);
  return html`<div class="columns" role="img" aria-label="One Conv and its activation under both placements">${fusionAware}${naive}</div>`;
}

/** The heights, in pixels, within each of the two per-layer bar charts: the tallest bar, and the title above it. */
const LAYER_BARS_PIXELS = { maxBarHeight: 64, titleHeight: 28 };

/** Draws each layer's share of the predicted error and of the time, in network order. Float layers are shaded. */
export function renderLayerEstimates(layers: readonly LayerEstimate[]): Html {
  const rowHeight = LAYER_BARS_PIXELS.maxBarHeight + LAYER_BARS_PIXELS.titleHeight;
  const height = 2 * rowHeight;
  // Converts a position or a width, in units of one layer's width, to a percentage of the chart.
  const toX = (layerWidths: number): string => `${((100 * layerWidths) / layers.length).toFixed(3)}%`;
  const renderLayerBars = (title: string, baselineY: number, values: number[]): Html => {
    const total = sum(values) || 1;
    const largest = values.reduce((a, b) => Math.max(a, b), 0) || 1;
    const formatShare = (value: number): string => formatPercent((100 * value) / total);
    const bars = layers.map(({ name, isInt8 }, index) => {
      const barHeight = (LAYER_BARS_PIXELS.maxBarHeight * values[index]) / largest;
      const box = html`x="${toX(index + 0.1)}" width="${toX(0.8)}" y="${(baselineY - barHeight).toFixed(1)}" height="${barHeight.toFixed(1)}"`;
      return html`<rect class="${isInt8 ? 'integer' : 'float'}" ${box}><title>${name}: ${formatShare(values[index])}</title></rect>`;
    });
    const heading = html`<text x="0" y="${baselineY - LAYER_BARS_PIXELS.maxBarHeight - 6}">${title}, up to ${formatShare(largest)}</text>`;
    return html`${heading}${bars}<line class="gridline" x1="0" x2="100%" y1="${baselineY}" y2="${baselineY}"/>`;
  };
  const shading = layers.map(
    ({ isInt8 }, index) =>
      !isInt8 && html`<rect class="float-shading" x="${toX(index)}" width="${toX(1)}" y="0" height="${height}"/>`,
  );
  const errors = layers.map(({ error }) => error);
  const times = layers.map(({ nanoseconds }) => nanoseconds);
  return html`<p class="note"><i class="legend-swatch integer"></i> INT8 <i class="legend-swatch float"></i> FP32</p>
<svg height="${height + 20}" role="img" aria-label="Each layer's error and time">${shading}
${renderLayerBars('Share of the error', rowHeight, errors)}${renderLayerBars('Share of the time', height, times)}
${renderLayerAxis(height + 16)}</svg>`;
}
