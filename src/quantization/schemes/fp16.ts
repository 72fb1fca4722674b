import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import { simplifyParts } from '../prepare/simplify-parts.js';
import { BEFORE_BLOCKS, BETWEEN_MATRICES } from './rewrite-order.js';
import { OF_PAIRS, onePlan, type QuantizedParts, type Scheme } from './scheme.js';

/** Weights in float16. The arithmetic follows when the model is finished, as it does for any format on a GPU. */
export const FLOAT16: Scheme = {
  name: 'float16',
  takes: (_, { settings }) => settings.precision === 'fp16',
  leastBytes: 2,
  ignores: () => [...OF_PAIRS, 'perTensor'],
  async offers(parts, samples, run) {
    const plan = { rewrites: [...BEFORE_BLOCKS, ...BETWEEN_MATRICES], traced: samples.calibration.take(2) };
    const simplified = await simplifyParts(parts, samples, plan, run);
    const graphs = simplified.map(({ graph, close }) => {
      decomposeUnsupportedGelus(graph);
      return close(graph);
    });
    const built: QuantizedParts = {
      optionalBytes: 0,
      graphs: async () => graphs,
      account: () => ({ floatLayers: [], floatRegions: [] }),
      checkKernels: async () => {},
    };
    const unearned = simplified.find((own) => own.unearned)?.unearned;
    return [{ parts, samples, unearned, limit: 'in float16', ...onePlan(async () => built) }];
  },
};
