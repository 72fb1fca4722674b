/**
 * The scheme for `--precision fp16`. It quantizes nothing, and only simplifies the graphs. The pipeline's last step
 * converts the result of any scheme to fp16 if the target computes in fp16. That conversion is in `fp16/`.
 */

import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import { simplifyParts } from '../prepare/simplify-parts.js';
import { ATTENTION_REWRITES, MATMUL_SCHEME_REWRITES } from './rewrite-order.js';
import { createSingleCandidate, type QuantizedParts, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';

/**
 * The number of samples on which a multi-graph model is run to record each graph's inputs. The rewrites are verified on
 * those inputs.
 */
const TRACED_SAMPLE_COUNT = 2;

/**
 * The fp16 scheme. A *candidate* is one trade-off between accuracy and speed or size that a scheme can build. This
 * scheme has only one, which covers all the given graphs (parts) of the model.
 */
export const FLOAT16: Scheme = {
  name: 'float16',
  appliesTo: (_, { settings }) => settings.precision === 'fp16',
  minBytesPerWeight: 2,
  ignoredOptions: () => [...STATIC_QDQ_OPTIONS, 'perTensor'],
  async createCandidateSets(parts, samples, run) {
    const simplifyOptions = {
      rewrites: [...MATMUL_SCHEME_REWRITES, ...ATTENTION_REWRITES],
      samplesToTrace: samples.calibration.subsample(TRACED_SAMPLE_COUNT),
    };
    const simplifiedParts = await simplifyParts(parts, samples, simplifyOptions, run);
    const graphs = simplifiedParts.map(({ graph, restoreBranches }) => {
      decomposeUnsupportedGelus(graph);
      return restoreBranches(graph);
    });
    const result: QuantizedParts = {
      // No weights are stored in a wider type than the rest for the sake of accuracy.
      higherPrecisionBytes: 0,
      emitGraphs: async () => graphs,
      reportLayers: () => ({ floatLayers: [], floatRegions: [] }),
      checkKernels: async () => {},
    };
    return [
      {
        parts,
        samples,
        // The reason, if there is one, why accuracy that is measured on these samples cannot be trusted.
        unreliableReason: simplifiedParts.find((part) => part.unreliableReason)?.unreliableReason,
        // This ends the message for a missed accuracy target: "cannot reach 60 dB in float16".
        mostAccuratePlanDescription: 'in float16',
        ...createSingleCandidate(async () => result),
      },
    ];
  },
};
