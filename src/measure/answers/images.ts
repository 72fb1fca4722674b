import { decibels, sum } from '../../support/math.js';
import { type Column, columnsOf, featureAxis, Rows } from './columns.js';
import type { Output, Recognizer } from './task.js';

/** The span of the values that the picture was scaled to: 0..1, -1..1 or 0..255, or else all that was seen. */
function peakOf(columns: readonly Column[]): number {
  const span = Math.max(...columns.map(({ high }) => high)) - Math.min(0, ...columns.map(({ low }) => low));
  return [1, 2, 255].find((usual) => span > 0.7 * usual && span < 1.5 * usual) ?? span;
}

export const recognizeImages: Recognizer = ({ examples, forced }) => {
  const isPicture = (output: Output): boolean =>
    output.dims.length === 4 && [1, 3].includes(new Rows(output, featureAxis(output)).width);
  const [name] = Object.entries(examples[0]).find(([, output]) => forced || isPicture(output)) ?? [];
  if (name === undefined) return undefined;
  const peak = peakOf(columnsOf(examples, name));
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
    total: (verdicts) => ({
      agreement: null,
      count: verdicts.length,
      psnr: decibels(sum(verdicts.map(({ agreed }) => agreed)), sum(verdicts.map(({ outOf }) => outOf))),
    }),
  };
};
