/** Generates the table of docs/reference/schemes.md from the code. */

import { resolveSettings } from '../../src/backends/targets/settings.js';
import { CHOICES } from '../../src/common/api/choices.js';
import { listAllowedSchemes } from '../../src/quantization/schemes/scheme-table.js';

const toCode = (names) => names.map((name) => `\`${name}\``).join(', ');

/** Returns the schemes of both kinds of graph as two cells, or undefined if the target cannot serve the precision. */
function describeCells(target, precision) {
  const settings = resolveSettings({ target, precision });
  const isNpu = settings.target.qdqCoverage === 'all';
  const [single, generative] = ['singlePass', 'generative'].map((kind) =>
    listAllowedSchemes(settings.target, precision, kind).map(({ name }) => name),
  );
  if (isNpu ? !single[0]?.endsWith('static') : precision === 'int4' && single[0] !== 'w4-group') return undefined;
  return `${toCode(single)} | ${isNpu ? 'Refused' : toCode(generative)}`;
}

/** Returns the Markdown table. Targets with the same schemes share a row. */
export function formatSchemeTable() {
  const rows = CHOICES.precision.flatMap((precision) => {
    const cellsByTarget = new Map(CHOICES.target.map((target) => [target, describeCells(target, precision)]));
    return [...new Set(cellsByTarget.values())].filter(Boolean).map((cells) => {
      const targets = CHOICES.target.filter((target) => cellsByTarget.get(target) === cells);
      return `| \`${precision}\` | ${toCode(targets)} | ${cells} |`;
    });
  });
  return ['| `--precision` | `--target` | Schemes | In a decoder |', '| --- | --- | --- | --- |', ...rows].join('\n');
}
