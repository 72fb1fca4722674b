/** Decides on which data the inputs of each graph's weight matrices are observed. */

import type { Runner } from '../../backends/runtime/session.js';
import type { Dataset } from '../../data/dataset.js';
import { toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../ir/graph/graph.js';
import { runCalibrationPass } from '../../models/protocols/trace.js';
import { findModelMatrices } from '../../passes/patterns/weight-matrices.js';
import type { InputRowRequest } from '../observers/input-rows.js';
import { observeInputRows } from '../observers/input-rows.js';
import { expectsZeroTokens, MatrixQuantizer } from '../schemes/matmul/matrix-quantizer.js';
import type { MatrixQuantizationContext } from '../schemes/matmul/quantize-matrices.js';
import type { ObserverKind } from '../schemes/scheme.js';
import type { PreparedPart } from './prepared-model.js';
import { hasGemmForm } from './prepared-model.js';
import type { RunContext } from './run-context.js';
import { getCalibrationData } from './samples.js';

/** Whether any scheme that these parts' layers may get needs this kind of statistics of a matrix's input. */
function needsObserver(parts: readonly PreparedPart[], kind: ObserverKind, { settings }: RunContext): boolean {
  return parts.some(({ possibleSchemes }) =>
    possibleSchemes.some((scheme) => scheme.quantize && scheme.listObservers(settings).includes(kind)),
  );
}

/** Samples the input rows of each matrix of `graphs`. Without real samples, the returned context has no statistics. */
async function observeMatrices(
  graphs: readonly Graph[],
  modelGraphs: readonly Graph[],
  request: Omit<InputRowRequest, 'matrices'>,
  { sources, settings, job }: RunContext,
): Promise<MatrixQuantizationContext> {
  const matrices = findModelMatrices(graphs);
  const inputStatistics = sources.isSynthetic
    ? undefined
    : await observeInputRows(modelGraphs, { ...request, matrices });
  return { inputStatistics, preservesZeroTokens: expectsZeroTokens(matrices), target: settings.target, job };
}

/** Observes the matrices of a part in the Gemm form, by running that graph alone on some of its calibration inputs. */
export function observePartMatrices(
  { simplified: { graph } }: PreparedPart,
  data: Dataset,
  withHessians: boolean,
  run: RunContext,
): Promise<MatrixQuantizationContext> {
  const runModel = async ([runner]: readonly Runner[]): Promise<void> => {
    for await (const { feed } of data.stream('Calibrating')) await runner.run(feed);
  };
  return observeMatrices([graph], [graph], { withHessians, runModel }, run);
}

/**
 * Observes the matrices of parts in the MatMul form, by running the whole model. Unlike recorded inputs, that covers every
 * step of a generation loop.
 */
function observeModelMatrices(parts: readonly PreparedPart[], run: RunContext): Promise<MatrixQuantizationContext> {
  const graphs = parts.map(({ simplified }) => simplified.restoreBranches(simplified.graph));
  const modelGraphs = run.parts.map(
    (part) => graphs[parts.findIndex((prepared) => prepared.part === part)] ?? part.file.graph,
  );
  const data = getCalibrationData(parts[parts.length - 1].samples, run);
  const runModel = (runners: readonly Runner[]): Promise<void> =>
    runCalibrationPass(run.protocol, toLoadedParts(modelGraphs, runners), data);
  return observeMatrices(graphs, modelGraphs, { withHessians: needsObserver(parts, 'hessians', run), runModel }, run);
}

/** Returns a function that gives the quantizer of each part's matrices. Nothing is observed until a matrix is rounded. */
export function createMatrixQuantizers(
  parts: readonly PreparedPart[],
  run: RunContext,
): (part: PreparedPart) => MatrixQuantizer {
  const createQuantizer = (observe: () => Promise<MatrixQuantizationContext>): MatrixQuantizer =>
    new MatrixQuantizer(() => {
      run.job.enterStep('calibrate');
      return observe();
    });
  const matMulParts = parts.filter((part) => !hasGemmForm(part.schemes) && needsObserver([part], 'input-rows', run));
  const sharedQuantizer = createQuantizer(() => observeModelMatrices(matMulParts, run));
  const quantizers = parts.map((part) =>
    matMulParts.includes(part)
      ? sharedQuantizer
      : createQuantizer(() =>
          observePartMatrices(part, part.augmentedCalibration, needsObserver([part], 'hessians', run), run),
        ),
  );
  return (part) => quantizers[parts.indexOf(part)];
}
