/**
 * The `text` task: recognition of one line of text (OCR) with a CTC output. An image agrees if the reference (FP32) and
 * the candidate (the quantized model) decode to exactly the same characters.
 *
 * A *head* is one set of predictions in the model's outputs, and its *layout* says how to decode them.
 */

import { countAgreements, matchEachOutput, type Task } from '../task.js';
import { type CtcLayout, decodeCtc, findCtcLayout } from './ctc.js';

export const textTask: Task<CtcLayout & { output: string }> = {
  findHeads: matchEachOutput('character scores', findCtcLayout),
  createEvaluator: ({ output, ...ctcLayout }) => ({
    evaluate(reference, candidate) {
      const referenceCharacters = decodeCtc(reference[output], ctcLayout);
      const candidateCharacters = decodeCtc(candidate[output], ctcLayout);
      return countAgreements([referenceCharacters.join() === candidateCharacters.join()]);
    },
    visualize: (example) => ({ characters: decodeCtc(example[output], ctcLayout) }),
  }),
};
