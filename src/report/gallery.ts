/** Renders a report's gallery: one card for each of the worst samples, with both models' predictions side by side. */

import { basename } from 'node:path';
import { formatDb } from '../common/format.js';
import type { Point } from '../evaluation/tasks/task.js';
import {
  type DrawnInput,
  type DrawnPrediction,
  getClassColour,
  MAX_NORMALIZED_COORDINATE,
  normalizePoints,
} from './draw-predictions.js';
import type { ReportExample } from './examples.js';
import { type Content, type Html, html } from './html.js';

type NamedBox = NonNullable<DrawnPrediction['boxes']>[number];

/** The labels of a card's two predictions, in order. */
const MODEL_LABELS = ['FP32', 'INT8'];
/** Wider images, such as lines of text, are stacked, since two would not fit side by side. */
const MAX_SIDE_BY_SIDE_ASPECT_RATIO = 2.5;
const MAX_TEXT_CHARACTERS = 300;
/** A dot's radius as a fraction of the image's width. */
const DOT_RADIUS_FRACTION = 1 / 70;

const toCssColour = (label: number): string => `rgb(${getClassColour(label).join(' ')})`;

/** Renders an axis-aligned box over the input image, clipped to its edges. */
function renderBox({ height, width }: DrawnInput, { corners, label, name }: NamedBox): Html {
  const isNormalized = corners.every((coordinate) => coordinate < MAX_NORMALIZED_COORDINATE);
  const extents = isNormalized ? [1, 1, 1, 1] : [width, height, width, height];
  const [left, top, right, bottom] = corners.map((coordinate, index) =>
    Math.max(0, Math.min(100, (100 * coordinate) / extents[index])),
  );
  const position = `left:${left.toFixed(1)}%;top:${top.toFixed(1)}%;width:${(right - left).toFixed(1)}%;height:${(bottom - top).toFixed(1)}%`;
  return html`<div class="box" style="${position};--colour:${toCssColour(label)}"><span>${name}</span></div>`;
}

/** Renders dots and rotated boxes as an SVG over the input image. */
function renderShapes({ height, width }: DrawnInput, { boxes = [], dots = [] }: Partial<DrawnPrediction>): Content {
  const toPixels = ([x, y]: Point): string[] => [(x * width).toFixed(1), (y * height).toFixed(1)];
  const polygons = boxes.flatMap(({ outline, label }) => {
    if (!outline) return [];
    const points = normalizePoints(outline, [height, width]).map(toPixels).join(' ');
    return html`<polygon points="${points}" stroke="${toCssColour(label)}"/>`;
  });
  const circles = dots.map(({ position, label }) => {
    const [x, y] = toPixels(position);
    return html`<circle cx="${x}" cy="${y}" r="${(width * DOT_RADIUS_FRACTION).toFixed(1)}" fill="${toCssColour(label)}"/>`;
  });
  if (!polygons.length && !circles.length) return undefined;
  return html`<svg class="overlay" viewBox="0 0 ${width} ${height}">${polygons}${circles}</svg>`;
}

/** Renders the input image, or the predicted one, with a prediction's mask, boxes and dots on top. */
function renderImage(input: DrawnInput | undefined, prediction: Partial<DrawnPrediction> = {}): Content {
  const { boxes = [], overlayUrl, imageUrl } = prediction;
  const url = imageUrl ?? input?.url ?? overlayUrl;
  const overlays = input && [
    overlayUrl && html`<img class="overlay" src="${overlayUrl}" alt="">`,
    boxes.filter(({ outline }) => !outline).map((box) => renderBox(input, box)),
    renderShapes(input, prediction),
  ];
  return url && html`<div class="scene"><img src="${url}" alt="">${overlays}</div>`;
}

function truncate(text: string): string {
  return text.length > MAX_TEXT_CHARACTERS ? `${text.slice(0, MAX_TEXT_CHARACTERS)}…` : text;
}

/** Renders one sample. Predictions that are drawn get an image each. Those that are only text share the input image. */
function renderCard({ sample, sqnr, input, text, predictions }: ReportExample): Html {
  const isDrawn = predictions.some(({ boxes, dots, overlayUrl, imageUrl }) => boxes ?? dots ?? overlayUrl ?? imageUrl);
  const [fp32, quantized] = predictions;
  const hasChangedCaption = !isDrawn && fp32?.caption !== quantized?.caption;
  const sides = predictions.map((prediction, index) => {
    const isFlagged = hasChangedCaption && prediction === quantized;
    const caption = html`<p class="${isFlagged && 'bad'}"><b>${MODEL_LABELS[index]}</b> ${prediction.caption}</p>`;
    const player = prediction.audioUrl && html`<audio controls src="${prediction.audioUrl}"></audio>`;
    return html`<div>${isDrawn && renderImage(input, prediction)}${caption}${player}</div>`;
  });
  const body = isDrawn ? sides : [renderImage(input), html`<div>${sides}</div>`];
  const isStacked = input
    ? input.width > MAX_SIDE_BY_SIDE_ASPECT_RATIO * input.height
    : !isDrawn || predictions.some(({ audioUrl }) => audioUrl);
  const title = html`<figcaption>${basename(sample)}, ${formatDb(sqnr)}</figcaption>`;
  return html`<figure>${title}${text && html`<p>${truncate(text)}</p>`}<div class="sides${isStacked && ' stacked'}">${body}</div></figure>`;
}

/** Renders the cards of these samples in a grid. */
export function renderGallery(examples: readonly ReportExample[]): Html {
  return html`<div class="gallery">${examples.map(renderCard)}</div>`;
}
