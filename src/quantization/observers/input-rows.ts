/**
 * The observer for dynamic and group-wise quantization. It samples the input *rows* of each weight matrix (one row per
 * token), and can accumulate their Hessian for GPTQ.
 *
 * The caller drives the model, so this also works for text generation, and for models that consist of several graphs.
 */

import { type LinearAlgebra, withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { type Runner, withSessions } from '../../backends/runtime/session.js';
import { allFinite } from '../../common/math.js';
import { once } from '../../common/once.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Value } from '../../ir/graph/node.js';
import { asFloats, Tensor } from '../../ir/graph/tensor.js';
import { parseBodies, replaceBodies } from '../../ir/onnx/bodies.js';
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
 * An input of one or more MatMuls, flattened to [tokens][input channels], with the weight matrices that it is
 * multiplied by.
 */
interface MatrixInput {
  rows: Value;
  matrices: WeightMatrix[];
}

/**
 * Adds an empty tensor of shape [0, input channels], which a branch outputs in place of another branch's matrix input.
 */
function addEmptyRows(graph: Graph, { matrices }: MatrixInput): Value {
  return graph.op('Identity', [graph.constant(Tensor.from('float32', [], [0, matrices[0].inputChannels]))]);
}

/**
 * Makes the input of every weight matrix available as a tensor of `graph`. An input inside an If's branch becomes a new
 * output of that If, which has no rows when the other branch runs.
 */
function exposeMatrixInputs(graph: Graph): MatrixInput[] {
  const matricesByInput = new Map<Value, WeightMatrix[]>();
  for (const { node, matrix, isLookup } of findMatrixUses(graph))
    if (!isLookup) matricesByInput.set(node.input, [...(matricesByInput.get(node.input) ?? []), matrix]);
  const inputs = [...matricesByInput].map(([x, matrices]) => ({
    rows: graph.op('Flatten', [x], { axis: -1 }, 'rows'),
    matrices,
  }));

  for (const node of graph.nodes().filter(({ typeUnlessExcluded: op }) => op === 'If')) {
    const branches = parseBodies(graph, node);
    const branchInputs = branches.flatMap((owner) => exposeMatrixInputs(owner).map((input) => ({ owner, input })));
    for (const { owner, input } of branchInputs)
      for (const branch of branches) branch.addOutput(branch === owner ? input.rows : addEmptyRows(branch, input));
    const newIf = replaceBodies(graph, node, branches);
    for (const { input } of branchInputs) {
      const rows = graph.createValue('rows');
      newIf.setOutput(newIf.outputs.length, rows);
      inputs.push({ rows, matrices: input.matrices });
    }
  }
  return inputs;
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

  const observedGraphs = graphs.map((graph) => graph.clone());
  const outputsByGraph = observedGraphs.map((graph) =>
    exposeMatrixInputs(graph)
      .filter((input) => requestedMatrices.get(input.matrices[0]))
      .map((input) => {
        // Matrices with the same input share their statistics, unless a matrix already has some from another node that
        // uses it.
        const getSharedStatistics = once(() => createStatistics(input.matrices[0]));
        const statisticsToUpdate = new Set(
          input.matrices.map(
            (matrix) => statisticsByMatrix.get(matrix) ?? statisticsByMatrix.set(matrix, getSharedStatistics()),
          ),
        );
        return { name: graph.addOutput(input.rows), channelCount: input.matrices[0].inputChannels, statisticsToUpdate };
      }),
  );

  await withLinearAlgebra(async (algebra) => {
    // The runner takes the added outputs out of the results, so the caller sees only the model's own.
    const createObservingRunner = (session: Runner, graphIndex: number): Runner => ({
      async run(feed) {
        const results = await session.run(feed);
        for (const { name, channelCount, statisticsToUpdate } of outputsByGraph[graphIndex]) {
          for (const statistics of statisticsToUpdate) {
            statistics.add(asFloats(results[name]), channelCount);
            await statistics.flush(algebra, PATCHES_PER_HESSIAN_BATCH);
          }
        }
        for (const { name } of outputsByGraph[graphIndex]) delete results[name];
        return results;
      },
    });
    await withSessions(observedGraphs, {}, (sessions) => runModel(sessions.map(createObservingRunner)));
    for (const statistics of outputsByGraph.flat().flatMap(({ statisticsToUpdate }) => [...statisticsToUpdate]))
      await statistics.flush(algebra, 1);
  });
  return statisticsByMatrix;
}
