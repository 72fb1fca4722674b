import type { Answers, OutputFidelity } from '../../api/measures.js';

/** The outputs whose SQNR and cosine mean something: indices count only where there is nothing else. */
export function measuredOutputs(outputs: readonly OutputFidelity[]): readonly OutputFidelity[] {
  return outputs.every(({ indices }) => indices) ? outputs : outputs.filter(({ indices }) => !indices);
}

export function worstOutput(outputs: readonly OutputFidelity[]): OutputFidelity | undefined {
  return measuredOutputs(outputs).toSorted((a, b) => a.sqnr - b.sqnr)[0];
}

/** With fewer, one answer moves the figure by five points. */
const LEAST_ANSWERS = 20;

export function hasEnough({ count }: Answers): boolean {
  return count >= LEAST_ANSWERS;
}

/** Whether more samples would give a verdict where these do not. */
export function lacksAnswers(answers: Answers): boolean {
  return answers.kind !== 'none' && answers.kind !== 'images' && !hasEnough(answers);
}
