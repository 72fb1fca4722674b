import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import { simplifyParts } from '../prepare/simplify-parts.js';
import { ATTENTION_REWRITES, MATMUL_SCHEME_REWRITES } from './rewrite-order.js';
import { createSingleCandidate, type QuantizedParts, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';

/** Weights in float16. The arithmetic follows when the model is finished, as it does for any format on a GPU. */
export const FLOAT16: Scheme = {
  name: 'float16',
  appliesTo: (_, { settings }) => settings.precision === 'fp16',
  minBytesPerWeight: 2,
  ignoredOptions: () => [...STATIC_QDQ_OPTIONS, 'perTensor'],
  async createCandidateSets(parts, samples, run) {
    const plan = {
      rewrites: [...MATMUL_SCHEME_REWRITES, ...ATTENTION_REWRITES],
      samplesToTrace: samples.calibration.take(2),
    };
    const simplified = await simplifyParts(parts, samples, plan, run);
    const graphs = simplified.map(({ graph, restoreBranches: close }) => {
      decomposeUnsupportedGelus(graph);
      return close(graph);
    });
    const built: QuantizedParts = {
      promotedBytes: 0,
      emitGraphs: async () => graphs,
      reportLayers: () => ({ floatLayers: [], floatRegions: [] }),
      checkKernels: async () => {},
    };
    const unearned = simplified.find((own) => own.unreliableReason)?.unreliableReason;
    return [
      {
        parts,
        samples,
        unreliableReason: unearned,
        limitDescription: 'in float16',
        ...createSingleCandidate(async () => built),
      },
    ];
  },
};
