import { countAgreements, matchEachOutput, type Task } from '../task.js';
import { type CtcLayout, decodeCtc, findCtcLayout } from './ctc.js';

/** A sequence of classes with a blank (CTC), which must decode to the same line. */
export const textTask: Task<CtcLayout & { output: string }> = {
  findHeads: matchEachOutput('character scores', findCtcLayout),
  createEvaluator: ({ output, ...ctc }) => ({
    evaluate: (want, got) =>
      countAgreements([String(decodeCtc(want[output], ctc)) === String(decodeCtc(got[output], ctc))]),
    visualize: (example) => ({ characters: decodeCtc(example[output], ctc) }),
  }),
};
