/**
 * Weight-only int8 quantization (W8). Weights are stored as int8 with per-channel scales, and the runtime dequantizes
 * them when it loads the model. The file is about a quarter of the size, and runs at the speed of FP32.
 *
 * This scheme reuses the pipeline of static quantization, with every layer marked to compute in float.
 */

import type { Settings } from '../../backends/targets/settings.js';
import type { FloatReason } from '../../ir/graph/precision.js';
import { markWeightOnly } from '../allocation/selection/apply-plan.js';
import { isExemptFromInt4 } from './matmul/prepare-matmuls.js';
import { createSingleCandidate, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';
import { createCandidateSetPerPart, toQuantizedParts } from './static/candidates.js';
import { calibratePart } from './static/quantize-part.js';

/** Returns the reason that the summary gives for the layers computing in float. */
function getWeightOnlyReason({ precision, target, accuracyTarget, isFallback }: Settings): FloatReason {
  // `qdqCoverage` is 'none' on a target that has no integer kernels, and so gets no Q/DQ pairs on activations.
  if (target.qdqCoverage === 'none') return 'target';
  // `isFallback` means that this run is a retry, after the user's settings gave an unusably inaccurate model.
  if (isFallback) return 'accuracy';
  if (precision === 'weights') return 'requested';
  return accuracyTarget ? 'accuracyTarget' : 'size';
}

/**
 * The weight-only scheme. A scheme creates *candidates*, which are alternative quantizations that trade accuracy for
 * speed or size. This one has a single candidate for each graph (*part*) of the model.
 */
export const INT8_WEIGHTS_FLOAT_COMPUTE: Scheme = {
  name: 'weight-only int8',
  appliesTo(part, run) {
    const { precision, target } = run.settings;
    const targetLacksQdq = target.qdqCoverage === 'none';
    // Under int4, two kinds of part keep 8 bits: one that is mostly Convs while another part is mostly matrices
    // (`isExemptFromInt4`), and one whose input is mostly padding, such as Whisper's encoder. The second kind gets
    // static quantization instead, if the target supports Q/DQ pairs.
    if (precision === 'int4') return isExemptFromInt4(part, run) || (targetLacksQdq && Boolean(part.isMostlyPadding));
    if (precision === 'weights') return true;
    // For a part that generates text token by token, group-wise int8 is as small and is faster.
    if (part.isGenerative) return false;
    return precision === 'auto' || (precision === 'int8' && targetLacksQdq);
  },
  minBytesPerWeight: 1,
  ignoredOptions: () => [...STATIC_QDQ_OPTIONS],
  createCandidateSets: (parts, samples, run) =>
    createCandidateSetPerPart(parts, samples, run, async (inputs) => {
      const markedGraph = markWeightOnly(inputs.simplified.graph, getWeightOnlyReason(run.settings));
      return {
        // This ends the message for a missed accuracy target, after "cannot reach 40 dB".
        mostAccuratePlanDescription: 'even as weight-only int8',
        ...createSingleCandidate(async () => toQuantizedParts(await calibratePart(markedGraph, inputs))),
      };
    }),
};
