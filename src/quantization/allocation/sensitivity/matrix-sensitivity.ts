/**
 * Sensitivity analysis of weight matrices, by which weight-only quantization decides which matrices get more bits.
 *
 * A *use* of a matrix is a MatMul or Gemm with it, or an embedding lookup in it. A channel's *sensitivity* is what
 * noise of variance 1 in that channel adds to the relative squared error of the model's outputs.
 */
import { sum } from '../../../common/math.js';
import { isFloatInput } from '../../../data/audio/audio-input.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import type { MatrixSensitivity } from '../../../models/protocols/protocol.js';
import { findMatrixUses } from '../../../passes/patterns/weight-matrices.js';
import type { RoundingResidual } from '../../rounding/round-matrix.js';
import { analyzeSensitivity, type SensitivityInputs } from './sensitivity-analysis.js';

/**
 * Reshapes a node's output to [rows, features] and back, and returns the name of the 2-D tensor. The analysis takes
 * axis 1 as the channels, whereas a MatMul's output has its features on the last axis.
 */
function exposeAsMatrix(graph: Graph, output: Value): string {
  let matrixName = '';
  const flattenAndRestore = (original: Value): Value => {
    const rows = graph.op('Flatten', [original], { axis: -1 }, 'rows');
    matrixName = rows.name;
    return graph.op('Reshape', [rows, graph.op('Shape', [original])]);
  };
  graph.insertAfterProducer(output, flattenAndRestore, 'product');
  return matrixName;
}

/**
 * Measures the per-channel sensitivity at the output of each use of a weight matrix.
 *
 * @returns `matrixSensitivities`, with one entry for each use that a gradient reached, and `inputSensitivity`, the
 *   total sensitivity of the graph's float inputs.
 */
export async function analyzeMatrixSensitivity(
  source: Graph,
  analysisInputs: SensitivityInputs,
): Promise<{ matrixSensitivities: MatrixSensitivity[]; inputSensitivity: number }> {
  const graph = source.clone();
  const uses = findMatrixUses(graph).map(({ node, matrix, isLookup }) => ({
    matrix,
    isLookup,
    tensorName: exposeAsMatrix(graph, node.output),
  }));
  const floatInputNames = graph.inputs.filter(isFloatInput).map(({ name }) => name);
  const tensorNames = new Set([...uses.map(({ tensorName }) => tensorName), ...floatInputNames]);
  const sensitivities = await analyzeSensitivity(graph, tensorNames, analysisInputs);
  return {
    matrixSensitivities: uses.flatMap(({ matrix, isLookup, tensorName }) => {
      const perChannel = sensitivities.get(tensorName)?.sensitivity;
      return perChannel ? [{ matrix, isLookup, perChannel }] : [];
    }),
    inputSensitivity: sum(floatInputNames.flatMap((name) => [...(sensitivities.get(name)?.sensitivity ?? [])])),
  };
}

function sumSensitivities(uses: readonly MatrixSensitivity[], channel: number): number {
  return sum(uses.map(({ perChannel }) => perChannel[channel]));
}

/**
 * Predicts what the rounding of each output channel (row) of a matrix adds to the error of the model's outputs.
 *
 * @param residual The mean squared rounding error: `byOutputChannel` in each output channel of a MatMul or Gemm, and
 *   `byInputChannel` in each column of the rows that an embedding lookup returns.
 * @returns Undefined if the analysis reached no use of the matrix.
 */
export function predictErrorPerOutputChannel(
  residual: RoundingResidual,
  uses: readonly MatrixSensitivity[] | undefined,
): Float64Array | undefined {
  if (!uses) return undefined;
  const matMuls = uses.filter(({ isLookup }) => !isLookup);
  const lookups = uses.filter(({ isLookup }) => isLookup);
  const matMulErrors = residual.byOutputChannel.map((noise, row) => noise * sumSensitivities(matMuls, row));
  const totalMatMulError = sum([...matMulErrors]);
  const totalLookupError = sum(
    [...residual.byInputChannel].map((noise, column) => noise * sumSensitivities(lookups, column)),
  );

  // How often each row is looked up is unknown. So the lookups' error is spread in proportion to the rows' MatMul
  // errors, or evenly if the MatMul errors are all zero.
  return matMulErrors.map((error) => {
    const lookupFraction = totalMatMulError ? error / totalMatMulError : 1 / matMulErrors.length;
    return error + totalLookupError * lookupFraction;
  });
}
