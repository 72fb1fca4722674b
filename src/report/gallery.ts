/**
 * Renders a report's gallery: one card for each of the samples on which the quantized model differs most from FP32,
 * with both models' predictions side by side.
 */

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

/** The labels of a card's two predictions, in order. 'INT8' labels the quantized model, whatever its precision. */
const MODEL_LABELS = ['FP32', 'INT8'];
/** Above this ratio of width to height, as in a line of text, the two models' images are shown one above the other. */
const MAX_SIDE_BY_SIDE_ASPECT_RATIO = 2.5;
const MAX_TEXT_CHARACTERS = 300;
/** A dot's radius as a fraction of the image's width. */
const DOT_RADIUS_FRACTION = 1 / 70;

const toCssColour = (classId: number): string => `rgb(${getClassColour(classId).join(' ')})`;

/** Renders an axis-aligned box over the input image, clipped to its edges. */
function renderBox({ height, width }: DrawnInput, { corners, label: classId, name: className }: NamedBox): Html {
  // If all of a box's coordinates are below `MAX_NORMALIZED_COORDINATE`, they are fractions of the image's size.
  // Otherwise they are in pixels.
  const isNormalized = corners.every((coordinate) => coordinate < MAX_NORMALIZED_COORDINATE);
  const fullSizes = isNormalized ? [1, 1, 1, 1] : [width, height, width, height];
  const [left, top, right, bottom] = corners.map((coordinate, index) =>
    Math.max(0, Math.min(100, (100 * coordinate) / fullSizes[index])),
  );
  const position = `left:${left.toFixed(1)}%;top:${top.toFixed(1)}%;width:${(right - left).toFixed(1)}%;height:${(bottom - top).toFixed(1)}%`;
  return html`<div class="detection-box" style="${position};--colour:${toCssColour(classId)}"><span>${className}</span></div>`;
}

/** Renders dots, such as keypoints, and rotated boxes (those with an `outline`) as an SVG over the input image. */
function renderShapes({ height, width }: DrawnInput, { boxes = [], dots = [] }: Partial<DrawnPrediction>): Content {
  const toPixels = ([x, y]: Point): string[] => [(x * width).toFixed(1), (y * height).toFixed(1)];
  const polygons = boxes.flatMap(({ outline, label: classId }) => {
    if (!outline) return [];
    const points = normalizePoints(outline, [height, width]).map(toPixels).join(' ');
    return html`<polygon points="${points}" stroke="${toCssColour(classId)}"/>`;
  });
  const circles = dots.map(({ position, classId }) => {
    const [x, y] = toPixels(position);
    return html`<circle cx="${x}" cy="${y}" r="${(width * DOT_RADIUS_FRACTION).toFixed(1)}" fill="${toCssColour(classId)}"/>`;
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
  return url && html`<div class="annotated-image"><img src="${url}" alt="">${overlays}</div>`;
}

function truncate(text: string): string {
  return text.length > MAX_TEXT_CHARACTERS ? `${text.slice(0, MAX_TEXT_CHARACTERS)}…` : text;
}

/**
 * Renders one sample. If the predictions have boxes, dots, masks or images, each model gets its own image. If they are
 * only captions, the input image is shown once.
 */
function renderCard(example: ReportExample): Html {
  const { sample, sqnr, input, text, predictions, trueLabel, fp32Class, int8Class } = example;
  const hasGraphics = predictions.some(
    ({ boxes, dots, overlayUrl, imageUrl }) => boxes ?? dots ?? overlayUrl ?? imageUrl,
  );
  const [fp32, quantized] = predictions;
  const hasChangedCaption = !hasGraphics && fp32?.caption !== quantized?.caption;
  const predictionViews = predictions.map((prediction, index) => {
    const topClass = [fp32Class, int8Class][index];
    const isRight = trueLabel && topClass !== null ? topClass === trueLabel.classId : undefined;
    // Without a true label, FP32 is the reference.
    const isBad = isRight === undefined ? hasChangedCaption && prediction === quantized : !isRight;
    const mark = isRight !== undefined && html` <span class="mark">${isRight ? '✓ right' : '✗ wrong'}</span>`;
    const caption = html`<p class="${isBad && 'bad'}"><b>${MODEL_LABELS[index]}</b> ${prediction.caption}${mark}</p>`;
    const player = prediction.audioUrl && html`<audio controls src="${prediction.audioUrl}"></audio>`;
    return html`<div>${hasGraphics && renderImage(input, prediction)}${caption}${player}</div>`;
  });
  const label = trueLabel && html`<p><b>Label</b> ${trueLabel.name}</p>`;
  const body = hasGraphics
    ? [predictionViews, label]
    : [renderImage(input), html`<div>${label}${predictionViews}</div>`];
  const isStacked = input
    ? input.width > MAX_SIDE_BY_SIDE_ASPECT_RATIO * input.height
    : !hasGraphics || predictions.some(({ audioUrl }) => audioUrl);
  const title = html`<figcaption>${basename(sample)}, ${formatDb(sqnr)}</figcaption>`;
  return html`<figure>${title}${text && html`<p>${truncate(text)}</p>`}<div class="comparison${isStacked && ' stacked'}">${body}</div></figure>`;
}

/** Renders the cards of these samples in a grid. */
export function renderGallery(examples: readonly ReportExample[]): Html {
  return html`<div class="gallery">${examples.map(renderCard)}</div>`;
}
