/** Selects the model outputs whose SQNR and cosine similarity are worth reporting. */

import type { OutputFidelity } from '../../common/api/measures.js';

/**
 * Returns the outputs that were `measured`, which means not empty on every sample. Outputs of integer `indices` are
 * left out unless there are no others.
 */
export function selectMeasuredOutputs(outputs: readonly OutputFidelity[]): readonly OutputFidelity[] {
  const measuredOutputs = outputs.filter(({ measured }) => measured);
  const nonIndexOutputs = measuredOutputs.filter(({ indices }) => !indices);
  return nonIndexOutputs.length ? nonIndexOutputs : measuredOutputs;
}

/** Returns the output with the lowest SQNR, among the outputs that `selectMeasuredOutputs` keeps. */
export function findWorstOutput(outputs: readonly OutputFidelity[]): OutputFidelity | undefined {
  return selectMeasuredOutputs(outputs).toSorted((a, b) => a.sqnr - b.sqnr)[0];
}
