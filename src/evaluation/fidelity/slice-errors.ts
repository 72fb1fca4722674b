/**
 * Measures the SQNR of a *slice* (an output, or some of its columns) without knowing what it means. The signal is the variance
 * of the reference's (FP32's) values and not their mean square, so that a constant offset cannot hide an error.
 */

import { decibels, sum } from '../../common/math.js';
import { findHighestMaskValue } from '../../ir/graph/masking.js';
import { guessFeatureAxis, isSingleVector, TableView } from '../tasks/columns.js';
import type { OutputSlice, OutputTensor } from '../tasks/task.js';

/** In an output with up to this many columns, each may be a different quantity, so each can be measured separately. */
const MAX_SEPARATE_COLUMNS = 16;
/** The signal is at least this fraction of the mean square, so that nearly constant values do not get an absurdly low SQNR. */
const MIN_SIGNAL_FRACTION = 0.01;
/**
 * A column's signal is floored as if its RMS were at least this, in the output's units, so that a column near zero does
 * not get an absurdly low SQNR. The floor is lower if the whole slice is small.
 */
const NEGLIGIBLE_RMS = 0.05;
/** The relative squared error that one changed integer counts as. With half of the integers changed, the SQNR is 10 dB. */
const ERROR_PER_CHANGED_INTEGER = 0.2;

/** Running sums over pairs of a reference (FP32) value and a candidate value, which comes from the model under test. */
class ErrorSums {
  count = 0;
  referenceSum = 0;
  referenceSquares = 0;
  squaredError = 0;
  changedCount = 0;

  add(reference: number, candidate: number): void {
    this.count++;
    this.referenceSum += reference;
    this.referenceSquares += reference * reference;
    this.squaredError += (reference - candidate) ** 2;
    if (reference !== candidate) this.changedCount++;
  }

  /** The sum of the reference's squared deviations from its mean, with a floor. */
  get signal(): number {
    const squaredDeviations = this.referenceSquares - this.referenceSum ** 2 / this.count;
    return Math.max(squaredDeviations, MIN_SIGNAL_FRACTION * this.referenceSquares);
  }
}

/** Returns the column axis, as a negative number, of a float output that has few columns. */
function findNarrowAxis(tensor: OutputTensor): number | undefined {
  const { dims, values, isInteger } = tensor;
  const axis = isSingleVector(tensor) ? dims.indexOf(values.length) - dims.length : guessFeatureAxis(tensor);
  return !isInteger && axis !== undefined && (dims.at(axis) ?? 0) <= MAX_SEPARATE_COLUMNS ? axis : undefined;
}

/** Accumulates one slice's error over many inputs. */
export class SliceErrorAccumulator {
  /** One entry for each column if `perColumn`, and otherwise a single one. */
  readonly #sums: ErrorSums[] = [];
  #isInteger = false;

  /**
   * With `perColumn`, each column is measured separately: the columns that the slice lists, or else every column if the
   * output has at most `MAX_SEPARATE_COLUMNS`.
   */
  constructor(
    readonly slice: OutputSlice,
    private readonly perColumn: boolean,
  ) {}

  /** Adds the result of one input. Both arguments are the whole output that contains the slice. */
  add(reference: OutputTensor, candidate: OutputTensor): void {
    const axis = this.slice.axis ?? (this.perColumn ? findNarrowAxis(reference) : undefined);
    const referenceRows = new TableView(reference, axis);
    const candidateRows = new TableView(candidate, axis);
    // Masked logits hold a large negative fill value such as -1e9. They are skipped, as are values that are not finite.
    const maskThreshold = findHighestMaskValue(reference.values);
    this.#isInteger = reference.isInteger;
    const columns = this.slice.columns ?? [...Array(referenceRows.columnCount).keys()];
    for (const [position, column] of columns.entries()) {
      const sumsIndex = this.perColumn ? position : 0;
      this.#sums[sumsIndex] ??= new ErrorSums();
      const sums = this.#sums[sumsIndex];
      for (let row = 0; row < referenceRows.rowCount; row++) {
        const value = referenceRows.at(row, column);
        if (value > maskThreshold && value < Infinity)
          sums.add(value, row < candidateRows.rowCount ? candidateRows.at(row, column) : 0);
      }
    }
  }

  /** Returns the SQNR in dB, of the worst column if `perColumn`. Returns null if the slice was always empty. */
  sqnr(): number | null {
    const columns = this.#sums.filter(({ count }) => count);
    if (!columns.length) return null;
    if (this.#isInteger)
      return Math.min(
        ...columns.map(({ count, changedCount }) => decibels(count, ERROR_PER_CHANGED_INTEGER * changedCount)),
      );
    const meanSquare =
      sum(columns.map(({ referenceSquares }) => referenceSquares)) / sum(columns.map(({ count }) => count));
    // If the whole slice is zero, only the absolute floor applies.
    const relativeFloor = MIN_SIGNAL_FRACTION * meanSquare || Infinity;
    const minSignalPerValue = Math.min(NEGLIGIBLE_RMS ** 2, relativeFloor);
    return Math.min(
      ...columns.map(({ signal, squaredError, count }) =>
        decibels(Math.max(signal, minSignalPerValue * count), squaredError),
      ),
    );
  }
}
