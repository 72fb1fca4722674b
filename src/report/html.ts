/** A small HTML templating layer that escapes by default, and the reports' page frame and style sheet. */

import { escapeControlCharacters } from '../common/format.js';
import { stripFolders } from './strip-folders.js';
import { isNumericColumn, type Table } from './tables.js';

/** Markup that is safe to insert. Only the `html` tag creates it, so every plain string gets escaped. */
export class Html {
  constructor(readonly markup: string) {}
}

/** What a template can interpolate. False, null and undefined render as nothing, so `condition && content` works. */
export type Content = Html | string | number | false | null | undefined | readonly Content[];

function toMarkup(content: Content): string {
  if (content instanceof Html) return content.markup;
  if (Array.isArray(content)) return content.map(toMarkup).join('');
  if (content === false || content === null || content === undefined) return '';
  return escapeControlCharacters(String(content)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** The template tag that builds markup. It escapes each interpolated value that is not already `Html`. */
export function html(strings: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(strings.reduce((markup, text, index) => markup + toMarkup(values[index - 1]) + text));
}

/** Renders a section under a heading. */
export function renderSection(title: string, ...content: Content[]): Html {
  return html`<section><h2>${title}</h2>${content}</section>`;
}

/** Renders a paragraph of small print. Paths in it are shortened to file names, for privacy. */
export function renderNote(text: string): Html {
  return html`<p class="note">${stripFolders(text)}</p>`;
}

/** Renders a table that scrolls sideways on a narrow screen. */
export function renderHtmlTable(table: Table): Html {
  const [header, ...rows] = table;
  const classes = header.map((_, column) => (isNumericColumn(table, column) ? 'number' : 'text'));
  const headerCells = header.map((cell, column) => html`<th class="${classes[column]}">${cell}</th>`);
  const renderRow = (row: string[]): Html =>
    html`<tr>${row.map((cell, column) => html`<td class="${classes[column]}">${cell}</td>`)}</tr>`;
  return html`<div class="scroll"><table><tr>${headerCells}</tr>${rows.map(renderRow)}</table></div>`;
}

/**
 * The style sheet of every report, with a light and a dark theme. The less obvious classes are:
 * - `bad`: a failure, a slowdown, or a changed or wrong prediction.
 * - `integer` and `float`: the precision of a layer in a chart. `float-shading` is the background behind float layers.
 * - `flags`: command-line flags, which one click selects. `mark` says whether a prediction matches the true label.
 * - `node-chain`: the diagram of a Conv and its activation. `fused` marks the nodes that run as one kernel, and
 *   `added-qdq` the Q and DQ nodes that only naive placement has.
 * - `comparison`: the FP32 and the quantized prediction on one sample, side by side unless `stacked`.
 * - `annotated-image`: an image under masks, boxes and keypoints.
 */
const STYLE = html`
:root { color-scheme: light dark; --background: #fff; --panel: #f3f5f7; --text: #1b2026; --muted-text: #59636e; --border: #d5dae0;
  --accent: #0b6bcb; --neutral: #98a2ad; --bad: #c4420f; --float-layer: #b97a00; --float-shading: #fbf3df; }
@media (prefers-color-scheme: dark) { :root { --background: #14171b; --panel: #1f242a; --text: #e6e9ed; --muted-text: #9aa4af;
  --border: #363d45; --accent: #5aa9f7; --neutral: #66707b; --bad: #ff8d5c; --float-layer: #e6b450; --float-shading: #2b2617; } }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 58rem; padding: 2rem 1rem; background: var(--background); color: var(--text);
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1rem; font-weight: 500; color: var(--muted-text); margin: 0; }
h2 { font-size: 1.15rem; margin: 2.25rem 0 .5rem; }
h3 { font-size: .9rem; color: var(--muted-text); margin: .5rem 0 .25rem; }
.headline { font-size: clamp(1.25rem, 4vw, 1.7rem); font-weight: 600; line-height: 1.3; margin: .5rem 0 1rem; }
.headline.bad { color: var(--bad); }
.note, figcaption, footer { color: var(--muted-text); font-size: .875rem; }
footer { margin-top: 2.5rem; }
.columns { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(18rem, 100%), 1fr)); gap: .5rem 2rem; }
.bars { display: grid; grid-template-columns: auto 1fr auto; gap: .4rem .75rem; align-items: center; white-space: nowrap; }
.bar { height: 1.1rem; min-width: 2px; border-radius: 2px; background: var(--neutral); }
.bar.highlighted { background: var(--accent); }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .925rem; margin-bottom: 1rem; }
th, td { text-align: left; padding: .35rem .75rem .35rem 0; border-bottom: 1px solid var(--border); vertical-align: top; }
th { color: var(--muted-text); font-weight: 500; overflow-wrap: normal; vertical-align: bottom; }
td.text { min-width: 5.5rem; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number { white-space: nowrap; }
@media (max-width: 30rem) { table { font-size: .75rem; } th, td { padding-right: .3rem; } td.text { min-width: 2.75rem; } }
svg { display: block; width: 100%; overflow: visible; font-size: 12px; fill: var(--muted-text); }
svg .gridline { stroke: var(--border); }
svg .sqnr-line { stroke: var(--neutral); stroke-width: 1.5; }
.node-chain { display: flex; flex-direction: column; align-items: center; }
.node-chain div { min-width: 9rem; max-width: 100%; padding: .15rem .75rem; text-align: center; background: var(--panel);
  border: 1px solid var(--border); border-radius: 6px; }
.node-chain .added-qdq { border-color: var(--bad); color: var(--bad); }
.node-chain .fused { border-color: var(--accent); }
.node-chain span { color: var(--muted-text); line-height: 1.2; }
svg .integer, .legend-swatch.integer { fill: var(--accent); background: var(--accent); }
svg .float, .legend-swatch.float { fill: var(--float-layer); background: var(--float-layer); }
svg .chosen-plan { fill: var(--accent); stroke: var(--background); stroke-width: 2; }
svg .plan { fill: var(--neutral); }
svg .chosen-label { fill: var(--text); font-weight: 600; }
svg .float-shading { fill: var(--float-shading); shape-rendering: crispEdges; }
.legend-swatch { display: inline-block; width: .7em; height: .7em; border-radius: 2px; }
.legend-swatch + .legend-swatch { margin-left: 1em; }
.warning { margin: .75rem 0; padding: .5rem .75rem; border-left: 4px solid var(--bad); background: var(--panel); }
.bad { color: var(--bad); }
.gallery { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1rem 2rem; }
figure { margin: 0; }
.comparison { display: grid; grid-template-columns: 1fr 1fr; gap: .5rem; align-items: start; font-size: .875rem; }
.comparison.stacked { grid-template-columns: 1fr; }
.comparison p { margin: .2rem 0; }
.mark { font-size: .75rem; white-space: nowrap; }
.above-flags td { border-bottom: 0; padding-bottom: 0; }
.flags span { display: inline-block; }
.flags { display: block; width: fit-content; padding: .1rem .35rem; border-radius: 4px; background: var(--panel);
  font: .875em/1.4 ui-monospace, monospace; white-space: pre-wrap; user-select: all; }
td.scheme { white-space: nowrap; }
.annotated-image { position: relative; overflow: hidden; border-radius: 4px; }
.annotated-image img, audio { display: block; width: 100%; }
.annotated-image .overlay { position: absolute; inset: 0; height: 100%; }
.annotated-image polygon { fill: none; stroke-width: 2px; vector-effect: non-scaling-stroke; }
.annotated-image circle { stroke: #000; stroke-width: 1px; vector-effect: non-scaling-stroke; }
.detection-box { position: absolute; border: 2px solid var(--colour); }
.detection-box span { position: absolute; top: 0; left: 0; padding: 0 2px; font-size: .65rem; line-height: 1.25; white-space: nowrap;
  color: #000; background: var(--colour); }
`;

/** Renders a self-contained page as UTF-8. Its content security policy forbids scripts and network requests. */
export function renderPage(title: string, body: Content): Uint8Array {
  return Buffer.from(
    html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'">
<title>${title}</title><style>${STYLE}</style></head>
<body><h1>${title}</h1>${body}</body></html>
`.markup,
  );
}
