import { holdsProbabilities, isOneRow, Rows, topOf } from '../columns.js';
import type { Clues, Kind, Output } from '../kind.js';
import { eachOutput, verdictOf } from '../kind.js';

export interface Layout {
  output: string;
  /** How a class is read: as it stands, as a lone score against this threshold, or as the top of each row. */
  reading: 'index' | number | 'one row' | 'rows';
}

function readingOf({ examples, forced }: Clues, name: string, output: Output): Layout['reading'] | undefined {
  if (output.integer) return output.dims.length < 3 || forced ? 'index' : undefined;
  if (output.values.length === 1) {
    if (holdsProbabilities(examples, name)) return 0.5;
    return forced ? 0 : undefined;
  }
  if (isOneRow(output)) return 'one row';
  return output.dims.length === 2 || forced ? 'rows' : undefined;
}

function classesIn(output: Output, reading: Layout['reading']): number[] {
  if (reading === 'index') return [...output.values];
  if (reading === 'one row') return [topOf(output.values)];
  return reading === 'rows' ? [...new Rows(output, -1).tops()] : [Number(output.values[0] > reading)];
}

/** The same top class. */
export const classes: Kind<Layout> = {
  find: eachOutput('class scores', (clues, name, first) => {
    const reading = readingOf(clues, name, first);
    return reading !== undefined && { reading };
  }),
  open: ({ output, reading }) => ({
    judge(want, got) {
      const theirs = classesIn(got[output], reading);
      return verdictOf(classesIn(want[output], reading).map((label, i) => label === theirs[i]));
    },
    show: (example) => ({ classes: classesIn(example[output], reading) }),
  }),
};
