/**
 * The observer for dynamic and group-wise quantization. It samples the input *rows* of each weight matrix (one row per
 * token), and can accumulate their Hessian for GPTQ.
 *
 * The caller drives the model, so this also works for text generation, and for models that consist of several graphs.
 */

import { type LinearAlgebra, withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import type { Runner } from '../../backends/runtime/session.js';
import { allFinite } from '../../common/math.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats } from '../../ir/graph/tensor.js';
import {
  countMatrixWeights,
  findMatrixUses,
  MatrixMap,
  type ModelMatrix,
  type WeightMatrix,
} from '../../passes/patterns/weight-matrices.js';
import { capMassiveActivations, computeSquaredNorm } from '../transforms/dynamic/row-statistics.js';
import { INPUT_ROW_DEFAULTS } from './defaults.js';
import { createEmptyHessian, flushRowsIntoHessian, type Hessian, PATCHES_PER_HESSIAN_BATCH } from './hessians.js';
import { exposeBranchValues } from './if-branches.js';
import { type Observer, withObservers } from './run-observers.js';

/** The statistics of one stream of input rows, whose length is not known in advance. */
class InputRowStatistics {
  /**
   * Evenly spaced rows of the stream. Given enough input, their count is at least `INPUT_ROW_DEFAULTS.keptRowCount`,
   * and less than twice that.
   */
  rows: Float32Array[] = [];
  /** Rows that were left out of the Hessian, on which GPTQ's error can be measured. */
  readonly heldOut: Float32Array[] = [];
  /**
   * The row with the largest norm. It is kept separately since `rows` would probably miss it, and per-tensor dynamic
   * quantization takes the scale for a whole batch from its largest value.
   */
  largestRow?: Float32Array;

  #largestSquaredNorm = 0;
  #rowCount = 0;
  /** The distance in the stream between the entries of `rows`. It doubles whenever `rows` is full. */
  #keepInterval = 1;
  /** The number of rows so far that were either queued for the Hessian or held out. */
  #hessianCandidateCount = 0;
  readonly #pendingHessianRows: Float32Array[] = [];

  /** @param hessian An empty Hessian to fill, if one is needed. It sums far more rows than `rows` keeps. */
  constructor(readonly hessian?: Hessian) {}

  /** Takes in the rows of one run: a row-major matrix with `channelCount` columns. */
  add(values: Float32Array, channelCount: number): void {
    if (this.hessian) this.#queueForHessian(values, channelCount);
    for (let start = 0; start < values.length; start += channelCount) {
      const squaredNorm = computeSquaredNorm(values.subarray(start, start + channelCount));
      if (squaredNorm > this.#largestSquaredNorm && squaredNorm < Infinity) {
        this.largestRow = values.slice(start, start + channelCount);
        this.#largestSquaredNorm = squaredNorm;
      }
      if (this.#rowCount++ % this.#keepInterval === 0) this.#keep(values.slice(start, start + channelCount));
    }
  }

  /** Adds the pending rows to the Hessian, if there are at least `minRowCount` of them. */
  async flush(algebra: LinearAlgebra, minRowCount: number): Promise<void> {
    if (!this.hessian || this.#pendingHessianRows.length < minRowCount) return;
    // A row whose norm is far above the median is scaled down, so that it does not dominate the Hessian.
    const rows = capMassiveActivations(this.#pendingHessianRows.splice(0)).map((data) => ({
      type: 'float32' as const,
      dims: [1, data.length],
      data,
    }));
    await flushRowsIntoHessian(algebra, { hessian: this.hessian, rows });
  }

  /** Queues at most `HESSIAN_BATCH_ROWS` evenly spaced rows of one run for the Hessian, and holds a few of them out. */
  #queueForHessian(values: Float32Array, channelCount: number): void {
    const stride = channelCount * Math.ceil(values.length / channelCount / PATCHES_PER_HESSIAN_BATCH);
    for (let start = 0; start < values.length; start += stride) {
      const row = values.slice(start, start + channelCount);
      this.#hessianCandidateCount++;
      const isHeldOut =
        this.#hessianCandidateCount % INPUT_ROW_DEFAULTS.heldOutInterval === 0 &&
        this.heldOut.length < INPUT_ROW_DEFAULTS.keptRowCount &&
        allFinite(row);
      if (isHeldOut) this.heldOut.push(row);
      else this.#pendingHessianRows.push(row);
    }
  }

  /** Adds a row to `rows`. When `rows` is full, every second entry is dropped. */
  #keep(row: Float32Array): void {
    if (allFinite(row)) this.rows.push(row);
    if (this.rows.length < 2 * INPUT_ROW_DEFAULTS.keptRowCount) return;
    this.rows = this.rows.filter((_, index) => index % 2 === 0);
    this.#keepInterval *= 2;
  }
}

/**
 * Adds a node that flattens each input of a weight matrix to [tokens][input channels]. Returns each such `value` with
 * the matrices that it is multiplied by.
 */
function flattenMatrixInputs(scope: Graph): { value: Value; matrices: WeightMatrix[] }[] {
  const matricesByInput = new Map<Value, WeightMatrix[]>();
  for (const { node, matrix, isLookup } of findMatrixUses(scope))
    if (!isLookup) matricesByInput.set(node.input, [...(matricesByInput.get(node.input) ?? []), matrix]);
  return [...matricesByInput].map(([x, matrices]) => ({
    value: scope.op('Flatten', [x], { axis: -1 }, 'rows'),
    matrices,
  }));
}

/** Creates an observer that adds the rows in one graph output to `statistics`. */
function createRowObserver(
  outputName: string,
  channelCount: number,
  statistics: InputRowStatistics,
  algebra: LinearAlgebra,
): Observer {
  return {
    observe(results) {
      statistics.add(asFloats(results[outputName]), channelCount);
      return statistics.flush(algebra, PATCHES_PER_HESSIAN_BATCH);
    },
    finish: () => statistics.flush(algebra, 1),
  };
}

/**
 * The sampled input rows of each weight matrix. There are none for a matrix in a Loop or a Scan, or in a branch that
 * never ran.
 */
export type InputRowsByMatrix = MatrixMap<InputRowStatistics>;

/** The matrices to observe, and the way to run the model. */
export interface InputRowRequest {
  /** Each entry is a weight `matrix` with its roles in the model (embedding table, layer, or both). */
  matrices: readonly ModelMatrix[];
  /** Whether to accumulate each matrix's Hessian too. */
  withHessians: boolean;
  /** Runs the model on the calibration data, through one runner for each of its graphs. */
  runModel(runners: readonly Runner[]): Promise<void>;
}

/** Samples the input rows of each requested matrix while `runModel` runs. */
export async function observeInputRows(
  graphs: readonly Graph[],
  { matrices, withHessians, runModel }: InputRowRequest,
): Promise<InputRowsByMatrix> {
  const statisticsByMatrix: InputRowsByMatrix = new MatrixMap();
  const requestedMatrices = new MatrixMap<boolean>();
  for (const { matrix } of matrices) requestedMatrices.set(matrix, true);
  const createStatistics = ({ inputChannels }: WeightMatrix): InputRowStatistics => {
    if (!withHessians) return new InputRowStatistics();
    const inputShape = { groups: 1, inputChannelsPerGroup: inputChannels, kernelPositions: 1 };
    const rowsAreTokens = true;
    return new InputRowStatistics(createEmptyHessian(inputShape, rowsAreTokens, countMatrixWeights(matrices)));
  };

  await withLinearAlgebra((algebra) => {
    const createObservers = (graph: Graph): Observer[] =>
      [...flattenMatrixInputs(graph), ...exposeBranchValues(graph, flattenMatrixInputs)].flatMap((input) => {
        const [firstMatrix] = input.matrices;
        if (!requestedMatrices.get(firstMatrix)) return [];
        // Matrices with the same input share their statistics, unless a matrix already has some from another node that
        // uses it.
        const getSharedStatistics = once(() => createStatistics(firstMatrix));
        const statisticsToUpdate = new Set(
          input.matrices.map(
            (matrix) => statisticsByMatrix.get(matrix) ?? statisticsByMatrix.set(matrix, getSharedStatistics()),
          ),
        );
        const outputName = graph.addOutput(input.value);
        return [...statisticsToUpdate].map((statistics) =>
          createRowObserver(outputName, firstMatrix.inputChannels, statistics, algebra),
        );
      });
    // The rows are not reduced in the graph, so sections would not free them any sooner.
    return withObservers(graphs, createObservers, runModel, { singleSession: true });
  });
  return statisticsByMatrix;
}
