import { decibels, sum } from '../../common/math.js';
import { findHighestMaskValue } from '../../ir/graph/masking.js';
import { guessFeatureAxis, isSingleVector, RowView } from '../tasks/columns.js';
import type { OutputField, OutputTensor } from '../tasks/task.js';

/** Up to this many columns, each may be a field of its own, and is judged by itself. */
const MOST_FIELDS = 16;
/** A signal is how far the values vary, and at least this share of their size. */
const LEAST_SIGNAL = 0.01;
/** A column that never passes this holds no signal to judge, beside larger ones. */
const SILENT = 0.05;

/** Integers are the same or not. One that changed counts as this error, so that half of them changed make 10 dB. */
const CHANGED_INTEGER = 0.2;

class Sums {
  count = 0;
  total = 0;
  squares = 0;
  noise = 0;
  changed = 0;

  add(want: number, got: number): void {
    this.count++;
    this.total += want;
    this.squares += want * want;
    this.noise += (want - got) ** 2;
    if (want !== got) this.changed++;
  }

  get signal(): number {
    return Math.max(this.squares - this.total ** 2 / this.count, LEAST_SIGNAL * this.squares);
  }
}

function axisOfFields(output: OutputTensor): number | undefined {
  const { dims, values, integer } = output;
  const axis = isSingleVector(output) ? dims.indexOf(values.length) - dims.length : guessFeatureAxis(output);
  return !integer && axis !== undefined && (dims.at(axis) ?? 0) <= MOST_FIELDS ? axis : undefined;
}

/** The error of one field in its own terms, whatever it means. A constant offset is no signal here. */
export class FieldErrorAccumulator {
  readonly #columns: Sums[] = [];
  #integer = false;

  /** With `byColumn`, the worst column of a narrow output counts. */
  constructor(
    readonly field: OutputField,
    private readonly byColumn: boolean,
  ) {}

  add(want: OutputTensor, got: OutputTensor): void {
    const axis = this.field.axis ?? (this.byColumn ? axisOfFields(want) : undefined);
    const [ours, theirs] = [want, got].map((output) => new RowView(output, axis));
    const masked = findHighestMaskValue(want.values);
    this.#integer = want.integer;
    for (const [place, column] of (this.field.columns ?? [...Array(ours.width).keys()]).entries()) {
      const at = this.byColumn ? place : 0;
      this.#columns[at] ??= new Sums();
      const sums = this.#columns[at];
      for (let row = 0; row < ours.count; row++) {
        const value = ours.at(row, column);
        if (value > masked && value < Infinity) sums.add(value, row < theirs.count ? theirs.at(row, column) : 0);
      }
    }
  }

  /** Of the worst column, in dB. Null where it was always empty. */
  sqnr(): number | null {
    const columns = this.#columns.filter(({ count }) => count);
    if (!columns.length) return null;
    if (this.#integer)
      return Math.min(...columns.map(({ count, changed }) => decibels(count, CHANGED_INTEGER * changed)));
    const meanSquare = sum(columns.map(({ squares }) => squares)) / sum(columns.map(({ count }) => count));
    const floor = Math.min(SILENT ** 2, LEAST_SIGNAL * meanSquare || Infinity);
    return Math.min(...columns.map(({ signal, noise, count }) => decibels(Math.max(signal, floor * count), noise)));
  }
}
