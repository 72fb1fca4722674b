/** Draws the reports' charts, in plain HTML and SVG. Horizontal positions are percentages, so a chart fits any width. */

import { formatDb, formatPercent, formatRatio } from '../common/format.js';
import { sum } from '../common/math.js';
import type { LayerEstimate } from '../quantization/allocation/selection/explain.js';
import type { ParetoPoint } from '../quantization/build/layer-report.js';
import { type Html, html } from './html.js';
import type { LayerAnalysis } from './layer-analysis.js';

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

/** An SQNR plot's height, and the top and bottom of its data area, in pixels. */
const SQNR_PLOT_PIXELS = { height: 220, top: 10, bottom: 190 };
/** Higher SQNRs are drawn at this value, so that an exact layer or plan does not flatten the rest of the plot. */
const MAX_PLOTTED_DB = 80;
const TICK_STEP_DB = 10;

/** Returns the gridlines of a vertical axis that covers these SQNRs, and the function that places an SQNR on it. */
function createSqnrAxis(sqnrs: readonly number[]): { gridlines: Html[]; toY(db: number): string } {
  const { top, bottom } = SQNR_PLOT_PIXELS;
  const floorToTick = (db: number): number => Math.floor(Math.min(MAX_PLOTTED_DB, db) / TICK_STEP_DB) * TICK_STEP_DB;
  const minDb = floorToTick(Math.min(...sqnrs));
  const maxDb = floorToTick(Math.max(...sqnrs)) + TICK_STEP_DB;
  const toPixels = (db: number): string => (bottom - ((db - minDb) / (maxDb - minDb)) * (bottom - top)).toFixed(1);
  const gridlines: Html[] = [];
  for (let db = minDb; db <= maxDb; db += TICK_STEP_DB)
    gridlines.push(
      html`<line class="gridline" x1="0" x2="100%" y1="${toPixels(db)}" y2="${toPixels(db)}"/>`,
      html`<text x="-8" y="${toPixels(db)}" dy="4" text-anchor="end">${db} dB</text>`,
    );
  return { gridlines, toY: (db) => toPixels(Math.min(MAX_PLOTTED_DB, db)) };
}

/** Joins points with a line. A polyline cannot take percentages, so each segment is an element of its own. */
function renderLine(points: readonly { x: string; y: string }[]): Html[] {
  return points
    .slice(1)
    .map(
      ({ x, y }, index) =>
        html`<line class="sqnr-line" x1="${points[index].x}" y1="${points[index].y}" x2="${x}" y2="${y}"/>`,
    );
}

/** Plots the measured SQNR after each layer. Float layers get another colour. */
export function renderSqnrPlot(layers: LayerAnalysis['sqnrs']): Html {
  const { height } = SQNR_PLOT_PIXELS;
  const { gridlines, toY } = createSqnrAxis(layers.map(({ sqnr }) => sqnr));
  const points = layers.map((layer, index) => ({
    ...layer,
    x: `${((100 * (index + 0.5)) / layers.length).toFixed(2)}%`,
    y: toY(layer.sqnr),
  }));
  const dots = points.map(({ name, sqnr, isQuantized, x, y }) => {
    const tooltip = html`<title>${name}: ${formatDb(sqnr)}</title>`;
    return html`<circle class="${isQuantized ? 'integer' : 'float'}" cx="${x}" cy="${y}" r="3">${tooltip}</circle>`;
  });
  return html`<div style="padding-left:3rem"><svg height="${height}" role="img" aria-label="SQNR after each layer">
${gridlines}${renderLine(points)}${dots}${renderLayerAxis(height - 8)}</svg></div>`;
}

/** The possible distances between the ticks of the speed-up axis. The first that needs at most `MAX_SPEEDUP_STEPS` is used. */
const SPEEDUP_TICK_STEPS = [0.05, 0.1, 0.25, 0.5, 1, 2, 5];
const MAX_SPEEDUP_STEPS = 5;

/** Plots each plan's predicted SQNR against its predicted speed-up, and marks the chosen plan. */
export function renderParetoPlot(plans: readonly ParetoPoint[]): Html {
  const { height, bottom } = SQNR_PLOT_PIXELS;
  const { gridlines, toY } = createSqnrAxis(plans.map(({ sqnr }) => sqnr));
  const speedups = plans.map(({ speedup }) => speedup);
  const [slowest, fastest] = [Math.min(...speedups), Math.max(...speedups)];
  const span = fastest - slowest;
  const step =
    SPEEDUP_TICK_STEPS.find((size) => span <= size * MAX_SPEEDUP_STEPS) ?? Math.ceil(span / MAX_SPEEDUP_STEPS);
  const firstTick = Math.floor(slowest / step);
  const stepCount = Math.floor(fastest / step) + 1 - firstTick;
  const toFraction = (speedup: number): number => (speedup / step - firstTick) / stepCount;
  const toX = (speedup: number): string => `${(100 * toFraction(speedup)).toFixed(2)}%`;
  const ticks = Array.from({ length: stepCount + 1 }, (_, index) => (firstTick + index) * step).map(
    (speedup) =>
      html`<text x="${toX(speedup)}" y="${bottom + 18}" text-anchor="middle">${Number(speedup.toFixed(2))}×</text>`,
  );
  const points = plans
    .toSorted((a, b) => a.sqnr - b.sqnr)
    .map((plan) => ({ ...plan, x: toX(plan.speedup), y: toY(plan.sqnr) }));
  const renderDot = ({ speedup, sqnr, isChosen, x, y }: (typeof points)[number]): Html => {
    const figures = `${formatRatio(speedup)}, ${formatDb(sqnr)}`;
    const dot = html`<circle class="${isChosen ? 'chosen-plan' : 'plan'}" cx="${x}" cy="${y}" r="${isChosen ? 7 : 3}"><title>${figures}</title></circle>`;
    // The front falls to the right, so there is room below and to the left of a point, and above and to its right.
    const placement = toFraction(speedup) > 0.5 ? html`dx="-10" dy="16" text-anchor="end"` : html`dx="10" dy="-8"`;
    return html`${dot}${isChosen && html`<text class="chosen-label" x="${x}" y="${y}" ${placement}>Chosen</text>`}`;
  };
  const dots = points.toSorted((a, b) => Number(a.isChosen) - Number(b.isChosen)).map(renderDot);
  return html`<div style="padding:0 1rem 0 3rem"><svg height="${height + 12}" role="img" aria-label="Predicted SQNR and speed-up of each plan">
${gridlines}${ticks}${renderLine(points)}${dots}
<text x="50%" y="${height + 8}" text-anchor="middle">predicted speed-up</text></svg></div>`;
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
