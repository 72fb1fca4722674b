import { basename } from 'node:path';
import { formatDb } from '../common/format.js';
import type { Point } from '../evaluation/tasks/task.js';
import { asShares, colourOf, type Drawn } from './draw-predictions.js';
import type { ShownSample } from './examples.js';
import { type Content, type Html, html } from './html.js';

type Input = NonNullable<ShownSample['input']>;

const MODELS = ['FP32', 'INT8'];
/** A line of text is shown above the other, since two would not fit side by side. */
const WIDE = 2.5;

function boxOn({ height, width }: Input, { corners, label, name }: NonNullable<Drawn['boxes']>[number]): Html {
  const inShares = corners.every((corner) => corner < 2);
  const [left, top, right, bottom] = corners.map((corner, i) =>
    Math.max(0, Math.min(100, (100 * corner) / (inShares ? 1 : i % 2 ? height : width))),
  );
  const place = `left:${left.toFixed(1)}%;top:${top.toFixed(1)}%;width:${(right - left).toFixed(1)}%;height:${(bottom - top).toFixed(1)}%`;
  return html`<div class="box" style="${place};--colour:${rgb(label)}"><span>${name}</span></div>`;
}

const rgb = (label: number): string => `rgb(${colourOf(label).join(' ')})`;

/** Points and turned boxes, in the picture's own pixels. */
function drawingOn({ height, width }: Input, { boxes = [], marks = [] }: Partial<Drawn>): Content {
  const inPixels = ([x, y]: Point): string[] => [(x * width).toFixed(1), (y * height).toFixed(1)];
  const outlines = boxes.flatMap(({ outline, label }) =>
    outline
      ? html`<polygon points="${asShares(outline, [height, width]).map(inPixels).join(' ')}" stroke="${rgb(label)}"/>`
      : [],
  );
  const dots = marks.map(({ place, label }) => {
    const [x, y] = inPixels(place);
    return html`<circle cx="${x}" cy="${y}" r="${(width / 70).toFixed(1)}" fill="${rgb(label)}"/>`;
  });
  return (
    outlines.length + dots.length > 0 &&
    html`<svg class="overlay" viewBox="0 0 ${width} ${height}">${outlines}${dots}</svg>`
  );
}

function scene(input: Input | undefined, drawn: Partial<Drawn> = {}): Content {
  const { boxes = [], overlay, picture } = drawn;
  const url = picture ?? input?.url ?? overlay;
  const above = input && [
    overlay && html`<img class="overlay" src="${overlay}" alt="">`,
    boxes.filter(({ outline }) => !outline).map((box) => boxOn(input, box)),
    drawingOn(input, drawn),
  ];
  return url && html`<div class="scene"><img src="${url}" alt="">${above}</div>`;
}

const LONGEST_TEXT = 300;
const shortened = (text: string): string => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

function card({ sample, sqnr, input, text, answers }: ShownSample): Html {
  const drawnOn = answers.some(({ boxes, marks, overlay, picture }) => boxes ?? marks ?? overlay ?? picture);
  const differs = answers[0]?.words !== answers[1]?.words && !drawnOn;
  const sides = answers.map(
    (answer, i) =>
      html`<div>${drawnOn && scene(input, answer)}<p class="${i > 0 && differs && 'bad'}"><b>${MODELS[i]}</b> ${answer.words}</p>${answer.sound && html`<audio controls src="${answer.sound}"></audio>`}</div>`,
  );
  const wide = input ? input.width > WIDE * input.height : answers.some(({ sound }) => sound);
  const body = drawnOn ? sides : [scene(input), html`<div>${sides}</div>`];
  return html`<figure><figcaption>${basename(sample)}, ${formatDb(sqnr)}</figcaption>${text && html`<p>${shortened(text)}</p>`}<div class="sides${(wide || (!input && !drawnOn)) && ' stacked'}">${body}</div></figure>`;
}

export function gallery(worst: readonly ShownSample[]): Html {
  return html`<div class="gallery">${worst.map(card)}</div>`;
}
