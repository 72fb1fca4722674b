import type { Picture } from '../../data/pictures/resize.js';
import { decibels, sum } from '../../support/math.js';
import { type Column, columnsOf, featureAxis, Rows } from './columns.js';
import type { Output, Recognizer } from './task.js';

/** The span of the values that the picture was scaled to: 0..1, -1..1 or 0..255, or else all that was seen. */
function peakOf(columns: readonly Column[]): number {
  const span = Math.max(...columns.map(({ high }) => high)) - Math.min(0, ...columns.map(({ low }) => low));
  return [1, 2, 255].find((usual) => span > 0.7 * usual && span < 1.5 * usual) ?? span;
}

/** Its first three channels, or its first. */
function asPicture(output: Output, low: number, span: number): Picture {
  const axis = output.dims.length > 3 ? featureAxis(output) : undefined;
  const rows = new Rows(output, axis);
  const channels = rows.width >= 3 ? 3 : 1;
  const width = output.dims.at(axis === -1 ? -2 : -1) ?? 1;
  const pixels = new Float32Array(rows.count * channels).map(
    (_, at) => (255 * (rows.at(Math.floor(at / channels), at % channels) - low)) / span,
  );
  return { width, height: rows.count / width, channels, pixels };
}

export const recognizeImages: Recognizer = ({ examples, forced }) => {
  const isPicture = (output: Output): boolean =>
    output.dims.length === 4 && [1, 3].includes(new Rows(output, featureAxis(output)).width);
  const [name] = Object.entries(examples[0]).find(([, output]) => forced || isPicture(output)) ?? [];
  if (name === undefined) return undefined;
  const columns = columnsOf(examples, name);
  const peak = peakOf(columns);
  const low = columns[0].low < -peak / 4 ? columns[0].low : 0;
  return {
    kind: 'images',
    // What agrees is the squared peak, out of the squared error.
    judge(want, got) {
      const { values } = want[name];
      return [
        {
          agreed: peak ** 2 * values.length,
          outOf: values.reduce((total, value, i) => total + (value - got[name].values[i]) ** 2, 0),
        },
      ];
    },
    show: (example) => ({ picture: asPicture(example[name], low, peak) }),
    total: (verdicts) => ({
      agreement: null,
      count: verdicts.length,
      psnr: decibels(sum(verdicts.map(({ agreed }) => agreed)), sum(verdicts.map(({ outOf }) => outOf))),
    }),
  };
};
