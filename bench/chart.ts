// Draws results.svg: the speed-up, agreement and SQNR of Kenosis and of its best peers, which are the other quantizers.

import { type Html, html } from '../src/report/html.js';
import type { Results, ToolRow } from './results.js';

export const COLOURS = { ours: '#0b6bcb', peer: '#7d8794', otherPeer: '#e0a030' };

export const isOurs = ({ tool }: { tool: string }): boolean => tool.startsWith('kenosis');

const SERIES: { label: string; colour: string; pick(tools: ToolRow[]): ToolRow | undefined }[] = [
  { label: 'Kenosis', colour: COLOURS.ours, pick: (tools) => tools[0] },
  { label: 'The fastest peer', colour: COLOURS.peer, pick: (tools) => findBestPeer(tools, ({ speedup }) => speedup) },
  {
    label: 'The most accurate peer',
    colour: COLOURS.otherPeer,
    pick: (tools) => findBestPeer(tools, ({ fidelity }) => fidelity?.sqnr ?? 0),
  },
];

function findBestPeer(tools: ToolRow[], merit: (tool: ToolRow) => number): ToolRow | undefined {
  return tools.filter((tool) => !isOurs(tool)).sort((a, b) => merit(b) - merit(a))[0];
}

interface Panel {
  title: string;
  left: number;
  value(tool: ToolRow): number | null | undefined;
  show(value: number): string;
}

const PANELS: Panel[] = [
  { title: 'Speed-up over FP32', left: 150, value: (tool) => tool.speedup, show: (value) => `${value.toFixed(2)}×` },
  {
    title: 'Agreement with FP32',
    left: 390,
    value: (tool) => tool.fidelity?.answers.agreement,
    show: (value) => `${value.toFixed(1)}%`,
  },
  {
    title: 'SQNR against FP32',
    left: 630,
    value: (tool) => tool.fidelity?.sqnr,
    show: (value) => `${value.toFixed(1)} dB`,
  },
];

// The layout, in pixels.
const WIDTH = 870;
const PANEL_WIDTH = 180;
const BAR_HEIGHT = 12;
const TOP = 66;
const GROUP_HEIGHT = (SERIES.length + 1) * BAR_HEIGHT + 4;

/** Returns an SVG bar chart of the models that were evaluated against FP32. */
export function drawChart(results: Results): string {
  const models = results.models.filter(({ tools }) => tools[0].fidelity);
  const panel = ({ title, left, value, show }: Panel): Html => {
    const longest = Math.max(...models.flatMap(({ tools }) => tools.map((tool) => value(tool) ?? 0)));
    const bars = models.map(({ tools }, row) =>
      SERIES.map(({ pick, colour }, index) => {
        const tool = pick(tools);
        const measured = tool && value(tool);
        if (typeof measured !== 'number') return '';
        const y = TOP + row * GROUP_HEIGHT + index * BAR_HEIGHT;
        const width = Math.max(1, Math.round((PANEL_WIDTH * measured) / longest));
        return html`<rect x="${left}" y="${y}" width="${width}" height="${BAR_HEIGHT - 1}" fill="${colour}"/><text x="${left + width + 4}" y="${y + 9}" font-size="10">${show(measured)}</text>
`;
      }),
    );
    return html`<text x="${left}" y="${TOP - 10}" font-weight="bold">${title}</text>${bars}`;
  };
  const legend = SERIES.map(({ label, colour }, index) => {
    const x = 150 + SERIES.slice(0, index).reduce((sum, earlier) => sum + 40 + 7 * earlier.label.length, 0);
    return html`<rect x="${x}" y="14" width="12" height="12" fill="${colour}"/><text x="${x + 17}" y="25">${label}</text>`;
  });
  const names = models.map(
    ({ name }, row) =>
      html`<text x="140" y="${TOP + row * GROUP_HEIGHT + 2 * BAR_HEIGHT + 4}" text-anchor="end">${name}</text>`,
  );
  return html`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${TOP + models.length * GROUP_HEIGHT}" font-family="sans-serif" font-size="13" fill="#1b2026">
<rect width="100%" height="100%" fill="#fff"/>${legend}${names}${PANELS.map(panel)}</svg>
`.markup;
}
