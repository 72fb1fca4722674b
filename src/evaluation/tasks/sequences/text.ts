/**
 * The `text` task: recognition of one line of text (OCR) with a CTC output. An image agrees if the reference (FP32) and
 * the candidate decode to exactly the same characters.
 */

import { countAgreements, matchEachOutput, type Task } from '../task.js';
import { type CtcLayout, decodeCtc, findCtcLayout } from './ctc.js';

export const textTask: Task<CtcLayout & { output: string }> = {
  findHeads: matchEachOutput('character scores', findCtcLayout),
  createEvaluator: ({ output, ...ctcLayout }) => ({
    evaluate(reference, candidate) {
      const referenceLabels = decodeCtc(reference[output], ctcLayout);
      const candidateLabels = decodeCtc(candidate[output], ctcLayout);
      return countAgreements([referenceLabels.join() === candidateLabels.join()]);
    },
    visualize: (example) => ({ characters: decodeCtc(example[output], ctcLayout) }),
  }),
};
