import type { OutputFidelity } from '../../common/api/measures.js';

/** The outputs whose SQNR and cosine mean something: indices count only where there is nothing else. */
export function selectMeasuredOutputs(all: readonly OutputFidelity[]): readonly OutputFidelity[] {
  const outputs = all.filter(({ measured }) => measured);
  return outputs.every(({ indices }) => indices) ? outputs : outputs.filter(({ indices }) => !indices);
}

export function findWorstOutput(outputs: readonly OutputFidelity[]): OutputFidelity | undefined {
  return selectMeasuredOutputs(outputs).toSorted((a, b) => a.sqnr - b.sqnr)[0];
}
