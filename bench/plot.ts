// Draws sizes.svg: the file size against the KL divergence from FP32, for each tool and each model that generates text.

import { type Html, html } from '../src/report/html.js';
import { COLOURS, isOurs } from './chart.js';
import type { FolderResults, Results } from './results.js';

const PANEL = { width: 225, height: 210, left: 62, gap: 50, top: 60 };
/** The ends of the logarithmic divergence axis, as powers of ten of thousandths of a nat. */
const DECADES = { first: -1, last: 4 };
/** The end of the size axis, as a share of FP32's size. */
const LARGEST_SHARE = 0.8;

const yOf = (thousandths: number): number => {
  const decade = Math.min(DECADES.last, Math.max(DECADES.first, Math.log10(thousandths)));
  return Math.round(PANEL.top + (PANEL.height * (DECADES.last - decade)) / (DECADES.last - DECADES.first));
};

function panel({ name, fp32Bytes, tools }: FolderResults, index: number): Html {
  const left = PANEL.left + index * (PANEL.width + PANEL.gap);
  const xOf = (share: number): number =>
    Math.round(left + (PANEL.width * Math.min(share, LARGEST_SHARE)) / LARGEST_SHARE);
  const rows = [0.1, 1, 10, 100, 1000, 10000].map(
    (value) =>
      html`<path d="M${left} ${yOf(value)}h${PANEL.width}" stroke="#e3e6ea"/><text x="${left - 5}" y="${yOf(value) + 4}" text-anchor="end" font-size="10">${value}</text>`,
  );
  const columns = [0, 0.2, 0.4, 0.6, 0.8].map(
    (share) =>
      html`<text x="${xOf(share)}" y="${PANEL.top + PANEL.height + 16}" text-anchor="middle" font-size="10">${share}</text>`,
  );
  const points = tools
    .map(({ tool, bytes, answers }) => ({ tool, x: xOf(bytes / fp32Bytes), y: yOf(1000 * (answers.divergence ?? 0)) }))
    .sort((a, b) => a.x - b.x);
  const curve = points.filter(isOurs).map(({ x, y }) => `${x},${y}`);
  const dots = points.map((point) => {
    const { tool, x, y } = point;
    const label = isOurs(point)
      ? ''
      : html`<text x="${x}" y="${y + 15}" text-anchor="middle" font-size="10">${tool}</text>`;
    return html`<circle cx="${x}" cy="${y}" r="4" fill="${isOurs(point) ? COLOURS.ours : COLOURS.peer}"><title>${tool}</title></circle>${label}`;
  });
  return html`<text x="${left}" y="${PANEL.top - 12}" font-weight="bold">${name}</text>${rows}${columns}
<polyline points="${curve.join(' ')}" fill="none" stroke="${COLOURS.ours}"/>${dots}
`;
}

/** Returns the plot as an SVG, or undefined if no model generates text. */
export function drawPlot({ folders }: Results): string | undefined {
  const models = folders.filter(({ tools }) => tools[0].answers.divergence !== undefined);
  if (!models.length) return undefined;
  const width = Math.max(600, PANEL.left + models.length * (PANEL.width + PANEL.gap) - PANEL.gap / 2);
  const height = PANEL.top + PANEL.height + 46;
  return html`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13" fill="#1b2026">
<rect width="100%" height="100%" fill="#fff"/>
<circle cx="${PANEL.left + 4}" cy="18" r="4" fill="${COLOURS.ours}"/><text x="${PANEL.left + 14}" y="22">Kenosis</text>
<circle cx="${PANEL.left + 94}" cy="18" r="4" fill="${COLOURS.peer}"/><text x="${PANEL.left + 104}" y="22">ONNX Runtime's quantizers. Lower and further left is better.</text>
<text transform="translate(16 ${PANEL.top + PANEL.height / 2}) rotate(-90)" text-anchor="middle">Divergence, thousandths of a nat</text>
<text x="${width / 2}" y="${height - 8}" text-anchor="middle">Size, as a share of FP32's</text>
${models.map(panel)}</svg>
`.markup;
}
