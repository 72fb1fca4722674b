/**
 * Group-wise int8 weights, for generative models that cannot use dynamic quantization, because the target lacks it or
 * the user gave no calibration samples.
 *
 * Each group of consecutive input channels has its own weight scale. The runtime's kernel quantizes the activations at
 * run time in the same groups, so no activation range is calibrated. A target without that kernel dequantizes the
 * weights when it loads the model.
 *
 * A *part* is one ONNX graph of the model. A *candidate* is one way to quantize some parts. A scheme returns sets of
 * candidates, from which the pipeline picks a candidate that meets the user's accuracy target or size limit.
 */

import { explainRuntimeTooOld } from '../../backends/targets/runtime-versions.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { INT8_GROUP_WISE_DEFAULTS } from './defaults.js';
import { emitQuantizedMatmuls } from './matmul/emit-quantized-matmuls.js';
import {
  listOptionsIgnoredByMatmulSchemes,
  observeMatmulInputs,
  prepareMatmuls,
  toQuantizedMatmulParts,
} from './matmul/prepare-matmuls.js';
import { quantizeMatrices } from './matmul/quantize-matrices.js';
import { createSingleCandidate, type QuantizedParts, type Scheme } from './scheme.js';

/** The group-wise int8 scheme. It has a single candidate, which covers all the given graphs of the model. */
export const INT8_GROUP_WISE: Scheme = {
  name: 'group-wise 8-bit weights',
  appliesTo: ({ isGenerative = false }, { settings }) => isGenerative && ['auto', 'int8'].includes(settings.precision),
  findUnsupportedReason(_, { settings }) {
    const isDequantizedAtLoad = settings.target.groupWiseSupport === 'dequantized';
    // This gives a reason only if `--min-runtime` names an ONNX Runtime that lacks the feature.
    return explainRuntimeTooOld(settings, isDequantizedAtLoad ? 'opset 21' : 'group-wise 8-bit weights');
  },
  minBytesPerWeight: 1,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  async createCandidateSets(parts, samples, run) {
    const { target } = run.settings;
    const prepared = await prepareMatmuls(parts, samples, run, { opset: GROUP_WISE_OPSET });
    // These weights are rounded to nearest, so GPTQ's Hessians are not needed.
    const withHessians = false;
    const context = await observeMatmulInputs(prepared, samples, run, withHessians);
    const build = async (): Promise<QuantizedParts> => {
      // This is the progress step in which weights are rounded.
      run.job.enterStep('refine');
      const groupSize = INT8_GROUP_WISE_DEFAULTS.groupSize[target.groupWiseSupport];
      const weights = await quantizeMatrices(prepared.matrices, { bits: 8, groupSize }, context);
      const graphs = prepared.graphs.map((graph) =>
        emitQuantizedMatmuls(graph, (matrix) => weights.get(matrix), target),
      );
      return toQuantizedMatmulParts(prepared, graphs, run);
    };
    return [
      {
        parts,
        samples,
        unreliableReason: prepared.unreliableReason,
        mostAccuratePlanDescription: 'even with group-wise 8-bit weights',
        ...createSingleCandidate(build),
      },
    ];
  },
};
